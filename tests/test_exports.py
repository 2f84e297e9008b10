"""The public names are what users receive, and a type checker sees them."""

import prosknn
from tests.support import ROOT, run_python


def test_every_public_name_loads():
    assert {"Certificate", "Classification", "Client", "InputError", "SearchResult"} <= set(prosknn.__all__)
    assert [getattr(prosknn, name).__name__ for name in prosknn.__all__] == prosknn.__all__
    assert (ROOT / "prosknn" / "py.typed").exists()


def test_importing_the_package_loads_no_array_library():
    assert run_python("-c", "import prosknn, sys; print('numpy' in sys.modules)").stdout == "False\n"
