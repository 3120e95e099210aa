"""The source has no import cycle, even under TYPE_CHECKING or inside a function."""

from graphlib import TopologicalSorter

import grimp


def test_modules_have_no_import_cycle():
    graph = grimp.build_graph("flows", "storage", "tasks", "vpp_models", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}

    order = list(TopologicalSorter(imports).static_order())  # raises CycleError

    assert order.index("vpp_models.portfolio.plant") < order.index("flows.weekly")
