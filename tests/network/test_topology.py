import networkx as nx
import pytest

from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.network.cliques import chordal_cliques
from pyomo_opfcvx.network.cycles import short_cycle_basis
from tests.networks import random_network


@pytest.fixture(params=range(5))
def graph(request):
    return load_network(random_network(request.param, 25, 4 * request.param), {}).graph


def test_cliques_are_those_of_a_chordal_extension(graph):
    cliques = chordal_cliques(graph.rigid)
    extension = nx.compose_all(map(nx.complete_graph, cliques))
    assert nx.is_chordal(extension)
    assert all(extension.has_edge(*ends) for ends in graph.ends)
    assert sorted(cliques) == sorted(tuple(sorted(c)) for c in nx.find_cliques(extension))


def test_the_cycle_basis_is_complete_and_nearly_shortest(graph):
    basis, shortest = short_cycle_basis(graph), nx.minimum_cycle_basis(graph.rigid)
    assert len(basis) == len(shortest)
    assert all(nx.is_path(graph.rigid, [*cycle, cycle[0]]) for cycle in basis)
    assert sum(map(len, basis)) <= 1.2 * sum(map(len, shortest))


GRID = nx.convert_node_labels_to_integers(nx.grid_2d_graph(12, 12))


def test_merged_cliques_are_fewer_and_still_those_of_a_chordal_extension():
    cliques = chordal_cliques(GRID, hermitian=True)
    extension = nx.compose_all(map(nx.complete_graph, cliques))
    assert nx.is_chordal(extension) and all(extension.has_edge(*ends) for ends in GRID.edges)
    assert sorted(cliques) == sorted(tuple(sorted(c)) for c in nx.find_cliques(extension))
    assert len(cliques) < len(chordal_cliques(GRID))


@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize("largest", [2, 3, 6, 10])
def test_split_cliques_are_small_and_cover_every_edge(largest, hermitian):
    cliques = list(map(set, chordal_cliques(GRID, largest, hermitian)))
    assert max(map(len, cliques)) <= largest
    assert all(any(clique >= set(ends) for clique in cliques) for ends in GRID.edges)
    assert not any(a <= b for a in cliques for b in cliques if a is not b)


def test_only_the_cliques_above_the_limit_are_split():
    graph = nx.compose(nx.complete_graph(8), nx.complete_graph(range(6, 11)))
    cliques = chordal_cliques(graph, largest=5)
    assert (6, 7, 8, 9, 10) in cliques and len(cliques) > 2
