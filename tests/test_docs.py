import inspect
import re

import nbclient
import nbformat
import pytest

import phmc_jax as phmc
import phmc_jax.interop.numpyro
from tests.sweeps import slow_except
from tests.truth import ROOT

MODULES = [phmc, phmc.penalties, phmc.prox, phmc.models, phmc.diagnostics, phmc.interop]
MODULES.append(phmc.operators)
MODULES.append(phmc.interop.numpyro)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    page.name: blocks
    for page in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}


# Each of these compiles many samplers.
SLOW_PAGES = {"interop.md", "regression.md"}


@pytest.mark.parametrize("page", slow_except(EXAMPLES, *EXAMPLES.keys() - SLOW_PAGES))
def test_examples_run_without_a_sampling_warning(page):
    namespace = {}
    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), namespace)
    assert namespace["phmc"] is phmc


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / path if path else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w ]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    names = {name for module in MODULES for name in module.__all__}
    names |= set(inspect.signature(phmc.sample).parameters) - {"key", "target"}
    assert names <= set(re.findall(r"`(\w+)", (ROOT / "docs/reference.md").read_text("utf-8")))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks_run_at_a_small_size(path):
    def pictures():
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    saved = pictures()
    (parameters,) = (
        cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])
    )
    parameters.source = "%matplotlib inline\nsize, num_draws = 16, 100"
    nbclient.NotebookClient(notebook, timeout=300).execute()
    assert pictures() == saved > 0


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_every_public_name_explains_its_arguments_and_has_an_example(module):
    for name in module.__all__:
        if inspect.ismodule(public := getattr(module, name)):
            continue
        assert ">>>" in public.__doc__, name
        if inspect.isfunction(public):
            explained = re.findall(r"\w+", " ".join(re.findall(r"\n +([\w, *]+):", public.__doc__)))
            assert set(inspect.signature(public).parameters) <= set(explained), name
