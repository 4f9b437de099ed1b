"""From the text of a formula to its terms.

formulaic cuts the text into tokens, builds their tree, and applies its operators, the dot among
them. This module adds the operators of random effects, and refuses what would be dropped or
misread in silence. It imports formulaic, which is slow, so it is itself imported on first use.

A *bar* is the | or || of random effects. Variables are known by their keys; see `variables`.
"""

import re
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import Factor, Operator, OrderedSet, Term, Token

from phmc_jax.models.variables import (
    COLUMN,
    Columns,
    columns_in,
    function_of,
    key_of_expression,
    named,
)

_BARS = ("|", "||")
_ONE = Term([Factor("1", eval_method="literal")])
_GROUPS = "Add random effects as a term of their own, in brackets, as in y ~ a + (1 | g)."

# A term, as the keys of the variables that it multiplies. The intercept has none.
Product = tuple[str, ...]


class Parts(NamedTuple):
    """What a formula says, with each variable as its key."""

    response: str
    fixed: list[Product]
    groups: list[tuple[list[Product], Product, str]]  # the effects, the groups, and | or ||
    offsets: list[str]
    strata: list[str]


class _WithBars(DefaultOperatorResolver):
    """formulaic's operators without its own ~ and |, and with bars, which need brackets."""

    @property
    def operators(self) -> list[Operator]:
        bars = [
            Operator(bar, arity=2, precedence=-50, accepts_context=lambda outer: "(" in outer)
            for bar in _BARS
        ]
        return [each for each in super().operators if not each.structural] + bars


def _keyed(token: Token, table: Columns) -> Token:
    """The token, with its key as its text if it is a variable."""
    if token.kind is Token.Kind.NAME:
        named(token.token, table)  # which raises if there is no such column
        return token.copy_with_attrs(token=COLUMN + token.token)
    if token.kind is Token.Kind.PYTHON:
        return token.copy_with_attrs(token=key_of_expression(token.token))
    return token.copy_with_attrs(kind="operator") if token == "." else token


def _symbol(node: Any) -> str | None:
    """The operator of a node of formulaic's tree, or None for a leaf."""
    return None if isinstance(node, Token) else node.operator.symbol


def _summands(node: Any) -> list[tuple[bool, Any]]:
    """For each operand of a chain of + and −: whether it is added, and its node."""
    found = []
    while (symbol := _symbol(node)) in ("+", "-"):
        found.append((symbol == "+", node.args[-1]))
        if len(node.args) == 1:
            return found[::-1]
        node = node.args[0]
    return [(True, node), *found[::-1]]


def _shown(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors).replace(COLUMN, "")


def _applied(node: Any, context: dict[str, list[str]]) -> OrderedSet:
    """The terms that a node stands for. ``context`` tells formulaic what the dot means."""
    if (symbol := _symbol(node)) is None:
        return node.to_terms()
    if symbol in _BARS:
        raise ValueError(f"The formula has a {symbol} within another term. {_GROUPS}")
    if symbol in ("+", "-"):
        return _sum(_summands(node), context)
    operands = [_applied(each, context) for each in node.args]
    # formulaic reads x**2 as the interactions of x with itself, and so as x. Refuse that, and x:x.
    lone = [terms[0] for each in operands if len(terms := [*each - {_ONE}]) == 1]
    is_power = symbol in ("**", "^") and len(operands[0] - {_ONE}) == 1
    if is_power or (len(lone) == 2 and {*lone[0].factors} & {*lone[1].factors}):
        raise ValueError(
            f"Outside I(), {symbol} makes interactions, and that of {_shown(lone[0])} with itself "
            "adds nothing. Write a power as in I(x**2)."
        )
    return node.operator.to_terms(*operands, context=context)


def _sum(summands: list[tuple[bool, Any]], context: dict, *first: Term) -> OrderedSet:
    """The terms of a chain of + and −. ``first`` is the intercept, where the sum implies one.

    A minus takes terms out, and so does + 0 for the intercept.
    """
    terms = dict.fromkeys(first)
    # The dot leaves out the response, groups and offsets, but to subtract those is no mistake.
    spare = {Term([Factor(key)]) for key in context["__formulaic_variables_used_lhs__"]}
    for is_added, node in summands:
        is_zero = bool(first) and node == "0"
        found = OrderedSet(first) if is_zero else _applied(node, context)
        if is_added != is_zero:
            terms |= dict.fromkeys(found)
        elif found and not found & {*terms, *first, *spare}:
            raise ValueError(
                f"Outside I(), - takes a term out of the formula, which has no "
                f"{_shown(next(iter(found)))} to take out. Write a difference as in I(a - b), and "
                "a negative offset as in + offset(-z)."
            )
        else:
            terms = {term: None for term in terms if term not in found}
    return OrderedSet(terms)


def _products(terms: OrderedSet) -> list[Product]:
    """The terms in the formula's order, but with each interaction after those that it contains.

    The order matters: in an interaction, formulaic drops a factor's first level only if the term
    without that factor came before.
    """
    found: dict[frozenset[str], Product] = {frozenset(): ()} if _ONE in terms else {}
    for term in terms:
        factors = [factor for factor in term.factors if factor != "1"]
        if any(factor.eval_method is Factor.EvalMethod.LITERAL for factor in factors):
            raise ValueError(
                f"The term {_shown(term)} holds a constant. Put arithmetic inside I(), and the "
                "name of a column in backticks if it is a number."
            )
        keys = tuple(factor.expr for factor in factors)
        if {"offset", "strata"} & set(map(function_of, keys)):
            raise ValueError(
                f"The term {_shown(term)} has no meaning where it stands. Add offset() and "
                "strata() as terms of their own, with +."
            )
        found.setdefault(frozenset(keys), keys)
    places = {keys: place for place, keys in enumerate(found)}

    def place_of(keys: frozenset[str]) -> tuple[int, int]:
        contained = [each for each in places if each <= keys] if len(keys) > 1 else [keys]
        return max(map(places.__getitem__, contained)), len(keys)

    return [found[keys] for keys in sorted(found, key=place_of)]


def _parts(text: str, table: Columns) -> Parts:
    """Do the work of `parts_of`, which rewords formulaic's errors."""
    tokens = [t for t in tokenize(text) if t.kind is Token.Kind.OPERATOR and "~" in t.token]
    cut = text.index("~", tokens[0].source_start) if len(tokens) == 1 else 0
    left, right = text[:cut].strip(), text[cut + 1 :].strip()
    if not (left and right):
        raise ValueError(
            f"The formula {text!r} needs a response, one ~ and some terms, as in 'y ~ a + b', or "
            "'y ~ 1' for the null model."
        )
    # As in R, the left is no sum of terms but plain arithmetic.
    is_column = left.strip("`") in table or [t.kind for t in tokenize(left)] == [Token.Kind.NAME]
    response = COLUMN + left.strip("`") if is_column else key_of_expression(left)
    tree = tokens_to_ast([_keyed(t, table) for t in tokenize(right)], _WithBars())

    # Set the random effects, the offsets and the strata apart from the fixed effects.
    apart: dict[str | None, list] = {"offset": [], "strata": []}
    bars, summands = [], []
    for is_added, node in _summands(tree):
        is_call = isinstance(node, Token) and node.kind is Token.Kind.PYTHON
        if is_added and _symbol(node) in _BARS:
            bars.append(node)
        elif is_added and is_call and function_of(node.token) in apart:
            apart[function_of(node.token)].append(node.token)
        else:
            summands.append((is_added, node))

    # formulaic's dot stands for the available variables, less those on the left. The columns of
    # groups, offsets and strata are counted among the latter.
    taken: list[str] = []
    context = {
        "__formulaic_variables_available__": [COLUMN + name for name in table],
        "__formulaic_variables_used_lhs__": taken,
    }
    groupings = [(bar, each) for bar in bars for each in _products(_applied(bar.args[1], context))]
    for key in [
        response,
        *apart["offset"],
        *apart["strata"],
        *(k for _, g in groupings for k in g),
    ]:
        taken += [COLUMN + name for name in columns_in(key, table)]
    groups = [
        (_products(_sum(_summands(bar.args[0]), context, _ONE)), grouping, bar.operator.symbol)
        for bar, grouping in groupings
    ]
    fixed = _products(_sum(summands, context, _ONE))
    return Parts(response, fixed, groups, apart["offset"], apart["strata"])


def parts_of(text: str, table: Columns) -> Parts:
    """Parse a formula. A dot stands for the columns that are no response, group or offset."""
    try:
        return _parts(text, table)
    except (FormulaicError, TypeError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m|\0", "", str(error))  # without a terminal's colours
        raise ValueError(
            f"The formula cannot be parsed: {cause}\nCheck its syntax. Put backticks around a name "
            f"that has spaces or signs, and arithmetic inside I(). {_GROUPS}"
        ) from None
