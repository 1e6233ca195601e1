import grimp
import networkx as nx


def test_no_module_imports_itself_by_way_of_others():
    imports = grimp.build_graph("lpbandit", cache_dir=None)
    graph = nx.DiGraph({m: imports.find_modules_directly_imported_by(m) for m in imports.modules})
    assert graph.has_edge("lpbandit.policies.loading", "lpbandit.policies.base")
    assert [part for part in nx.strongly_connected_components(graph) if len(part) > 1] == []
