"""Evaluate one variable of a formula: a column, or a Python expression of columns.

A variable is known by its *key*: the text of its expression, or the mark `COLUMN` and its column's
name. So a column called "1" or "a:b" is never taken for the intercept or for an interaction.

The table reaches an expression only as data, so no name or cell of it is ever evaluated.
"""

import ast
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from phmc_jax.models import tables
from phmc_jax.models.design import Column, factor_of, read_column, values_of

COLUMN = "\0"

Columns = dict[str, Any]  # a table, as a narwhals series under each name

# What an expression may call, besides formulaic's transforms.
_FUNCTIONS = {
    "cbind": lambda *values: np.column_stack(values),
    "Surv": lambda *values: np.column_stack(values),
    "offset": lambda values: tables.vector(tables.numbers(values, "an offset"), "an offset"),
    "exp10": lambda x: 10.0**x,  # formulaic's own is x ** 10
}


def columns_of(table: Any) -> Columns:
    """The columns of a table, of a dict of columns, or of one row of a pandas table."""
    import pandas as pd

    if isinstance(table, pd.Series):
        table = table.to_frame().T.infer_objects()
    frame = tables.as_frame(pd.DataFrame(table) if isinstance(table, dict) else table, "The table")
    if frame is None or not frame.columns:
        raise TypeError(
            f"A formula needs a table with named columns, but got {type(table).__name__}."
        )
    return {str(series.name): series for series in frame.iter_columns()}


def named(name: str, table: Columns) -> Any:
    """The column of this name, or an error that lists those which there are."""
    if name not in table:
        raise ValueError(
            f"The formula names {name!r}, which is no column of the table: `{name}` is not present "
            f"among {list(table)[:20]}. {tables.advice_on_names(list(table))}"
        )
    return table[name]


def _parsed(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree of an expression, and for each placeholder in it the name in backticks."""
    pieces = text.split("`")
    quoted = {f"_quoted_{k}_": name for k, name in enumerate(pieces[1::2])}
    pieces[1::2] = [f" {placeholder} " for placeholder in quoted]
    try:
        return ast.parse("".join(pieces).strip(), mode="eval").body, quoted
    except SyntaxError as error:
        raise ValueError(
            f"The formula's {text.strip()!r} is no Python expression: {error.msg}. Put backticks "
            "around a name that has spaces or signs, or that is a word of Python's, as in `yield`."
        ) from None


def key_of_expression(text: str) -> str:
    """The expression with Python's own spacing, so that it is the same however it was typed."""
    tree, quoted = _parsed(text)
    return re.sub(r"_quoted_\d+_", lambda found: f"`{quoted[found[0]]}`", ast.unparse(tree))


def _called(node: ast.AST) -> str | None:
    """The name of the function, if the node is a call of a plain name."""
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def function_of(key: str) -> str | None:
    """The name of the function, if the variable is one call of it."""
    return None if key.startswith(COLUMN) else _called(_parsed(key)[0])


def _as_number(node: ast.expr) -> ast.expr:
    """The node times 1, which turns truth values into 0 and 1.

    To pandas the sum of truth values would be an "or", and their negative a "not".
    """
    return ast.BinOp(ast.Constant(1), ast.Mult(), node)


class _Expression(ast.NodeTransformer):
    """Rewrites a variable's expression, so that it can be evaluated safely and means arithmetic.

    Each column gets an *alias*, a name that no function has. So a column may be called ``np`` or
    ``I``, or have spaces in its name. Truth values count as numbers in sums and differences.

    Attributes:
        tree: The syntax tree after the rewriting.
        columns: The name of the column behind each alias.
    """

    def __init__(self, key: str, table: Columns) -> None:
        self.key = key
        self.root, quoted = _parsed("``" if key.startswith(COLUMN) else key)
        # Python reads a name in its normal Unicode form, so that the micro sign becomes a mu.
        self.known = {unicodedata.normalize("NFKC", name): name for name in table}
        self.known |= {name: name for name in table}
        self.known |= dict.fromkeys(quoted, key[1:]) if key.startswith(COLUMN) else quoted
        self.columns: dict[str, str] = {}
        self.tree = self.visit(self.root)

    def _column(self, name: str) -> ast.Name:
        self.columns[alias := f"_column_{name.encode().hex()}"] = name
        return ast.Name(alias)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._column(self.known[node.id]) if node.id in self.known else node

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(ast.unparse(self.visit(ast.Name(node.arg))))  # a lambda's, which may shadow

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (dotted := ast.unparse(node)) in self.known:  # a column such as Sepal.Length
            return self._column(self.known[dotted])
        return node if ast.unparse(node.value) in ("np", "contr") else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))  # Q("name") quotes a name, as in patsy
        if _called(node) == "offset" and node is not self.root:
            raise ValueError(f"{self.key} holds an offset(). Add that as a term of its own.")
        function = node.func if _called(node) else self.visit(node.func)
        return ast.Call(function, *([*map(self.visit, own)] for own in (node.args, node.keywords)))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise ValueError(f"In {self.key}, ^ is Python's exclusive or. Write a power with **.")
        if isinstance(node.op, ast.Add | ast.Sub):
            node.right = _as_number(node.right)
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operand = _as_number(node.operand) if isinstance(node.op, ast.USub) else node.operand
        return ast.UnaryOp(node.op, self.visit(operand))

    @property
    def bare_arguments(self) -> list[str | None]:
        """For each argument of the outermost call, its name if it is a bare column, or else None.

        An expression that is no call counts as one argument.
        """
        arguments = [*self.tree.args, *self.tree.keywords] if _called(self.tree) else [self.tree]
        return [self.columns.get(ast.unparse(each)) for each in arguments]


def label_columns(key: str, table: Columns) -> tuple[str, ...]:
    """The columns of ``g``, ``C(g)`` or ``strata(g, h)``. It is empty for anything else."""
    names: Any = _Expression(key, table).bare_arguments
    return tuple(names) if function_of(key) in (None, "C", "strata") and None not in names else ()


def columns_in(key: str, table: Columns) -> set[str]:
    """The names of all columns that a variable reads."""
    return set(_Expression(key, table).columns.values())


def _as_pandas(series: Any, column: Column) -> Any:
    """A column, checked as those of X are. Integers become floats, which cannot overflow."""
    import pandas as pd

    values = values_of(series, column)
    if column.levels is not None:
        return pd.Series(pd.Categorical.from_codes(values, list(column.levels)))
    return pd.Series(values > 0 if series.dtype.is_boolean() else values)


class Variable(NamedTuple):
    """A variable, with what it learned from the model's own rows."""

    label: str  # as the formula has it
    code: str  # with an alias for each column
    columns: dict[str, Column]  # under their aliases
    state: dict[str, Any]  # formulaic keeps here a spline's knots, or the mean that center() took

    @classmethod
    def of(cls, key: str, table: Columns) -> "Variable":
        """The variable of this key. It reads the columns that it needs, and no others."""
        # A plain column needs no list of the other names, of which there may be thousands.
        expression = _Expression(key, {} if key.startswith(COLUMN) else table)
        factors = expression.bare_arguments[:1] if function_of(key) == "C" else []
        columns = {
            alias: (factor_of if name in factors else read_column)(named(name, table))
            for alias, name in expression.columns.items()
        }
        if not columns:
            raise ValueError(
                f"The formula's {key} names none of the columns {list(table)[:20]}. "
                + tables.advice_on_names(list(table))
            )
        return cls(key.removeprefix(COLUMN), ast.unparse(expression.tree), columns, {})

    def values(self, table: Columns, **functions: Any) -> Any:
        """Its value in each row of any table. ``functions`` replace those of the same names."""
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        data = {k: _as_pandas(named(each.name, table), each) for k, each in self.columns.items()}
        known = TRANSFORMS | _FUNCTIONS | functions | data
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(self.code, known, None, self.state, None)
        except Exception as error:  # the user's own code may raise anything
            cause = str(error).rstrip(".")
            if isinstance(error, NameError):
                cause += ". It is no column of the table, and no function of formulaic's or NumPy's"
            if "extend beyond" in cause:
                cause = f"a spline covers only the range of the rows that it was fitted to. {cause}"
            raise ValueError(f"The formula's {self.label} cannot be evaluated: {cause}.") from None
