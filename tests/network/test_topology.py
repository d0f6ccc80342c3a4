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
