"""Routes a circuit's pieces on a machine's couplings.

A step that repeats ends with every wire where it began, and the last piece ends with the ancilla on
its own qubit. So a step is routed once, and the same qubit is always read.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import rustworkx

#: The wires of some two-qubit gates, by their places in the layout.
Pairs = tuple[tuple[int, int], ...]
#: A two-qubit gate by its number among those routed, or None for a swap, with its two qubits.
Move = tuple[int | None, tuple[int, int]]
_Places = tuple[int, ...]

# A search is repeated from several seeds, within about this many gates in all.
_SEARCHED_GATES = 10_000
_MOST_SEEDS = 8
# The piece before a step is routed as if so many steps followed.
_TYPICAL_STEPS = 6


class Route(NamedTuple):
    """A piece's gates and swaps, and the qubit on which each wire ends."""

    moves: tuple[Move, ...]
    end: _Places


class Region:
    """The qubits of a layout, and any others that it takes to join them.

    Args:
        couplings: Qiskit's map of the whole machine.
        layout: Each wire's qubit.
    """

    def __init__(self, couplings: Any, layout: Sequence[int]) -> None:
        whole = couplings.graph.to_undirected(multigraph=False)
        self._qubits = list(layout)
        while not rustworkx.is_connected(graph := self._among(whole)):
            joined = {self._qubits[k] for k in rustworkx.node_connected_component(graph, 0)}
            apart = next(qubit for qubit in self._qubits if qubit not in joined)
            paths = rustworkx.dijkstra_shortest_paths(whole, apart)
            if not joined <= set(paths):
                raise ValueError(
                    f"No couplings join the layout's qubits {layout[0]} and {apart}. Choose "
                    "connected qubits for initial_layout, or leave it out."
                )
            shortest = min((list(paths[qubit]) for qubit in sorted(joined)), key=len)
            self._qubits += [qubit for qubit in shortest if qubit not in self._qubits]
        self._graph = graph
        self._ancilla = len(layout) - 1
        self._known: dict[object, Route] = {}

    def _among(self, whole: rustworkx.PyGraph) -> rustworkx.PyGraph:
        places = {qubit: k for k, qubit in enumerate(self._qubits)}
        graph = rustworkx.PyGraph()
        graph.add_nodes_from(self._qubits)
        edges = ((places[a], places[b]) for a, b in whole.edge_list() if {a, b} <= places.keys())
        graph.add_edges_from_no_data(sorted(edges))
        return graph

    def routes(self, pieces: Sequence[tuple[Pairs, int]]) -> Iterator[Route]:
        """The route of each piece, given with its repeats, on the machine's own qubits."""
        places = tuple(range(len(self._qubits)))
        for k, (pairs, repeats) in enumerate(pieces):
            if repeats > 1:
                route = self._step(pairs, places)
            elif k + 1 < len(pieces):
                route = self._before(pairs, places, pieces[k + 1][0])
            else:
                route = self._shortest(pairs, places, ((self._ancilla, self._ancilla),))
            places = route.end
            moves = ((n, (self._qubits[a], self._qubits[b])) for n, (a, b) in route.moves)
            yield Route(tuple(moves), tuple(self._qubits[place] for place in places))

    def _step(self, pairs: Pairs, start: _Places) -> Route:
        return self._shortest(pairs, start, tuple(enumerate(start)))

    def _before(self, pairs: Pairs, start: _Places, step: Pairs) -> Route:
        """The route that leaves the wires well placed for the steps that follow."""

        def cost(route: Route) -> int:
            return len(route.moves) + _TYPICAL_STEPS * len(self._step(step, route.end).moves)

        if (key := (pairs, start, "before", step)) not in self._known:
            free = (self._routed(pairs, start, (), seed) for seed in _seeds(pairs + step))
            self._known[key] = min([self._step(pairs, start), *free], key=cost)
        return self._known[key]

    def _shortest(self, pairs: Pairs, start: _Places, ends: Pairs) -> Route:
        if (key := (pairs, start, ends)) not in self._known:
            routes = (self._routed(pairs, start, ends, seed) for seed in _seeds(pairs))
            self._known[key] = min(routes, key=lambda route: len(route.moves))
        return self._known[key]

    def _routed(self, pairs: Pairs, start: _Places, ends: Pairs, seed: int) -> Route:
        """One route, after which each wire of ``ends`` is at the place beside it."""
        moves = self._by_sabre([(start[a], start[b]) for a, b in pairs], seed)
        reached = _after(start, moves)
        wanted = {reached[wire]: place for wire, place in ends}
        swaps = rustworkx.graph_token_swapper(self._graph, wanted, seed=seed)
        moves += [(None, (a, b)) for a, b in swaps]
        return Route(tuple(moves), _after(start, moves))

    def _by_sabre(self, pairs: list[tuple[int, int]], seed: int) -> list[Move]:
        from qiskit import QuantumCircuit
        from qiskit.transpiler import CouplingMap
        from qiskit.transpiler.passes import SabreSwap

        if all(self._graph.has_edge(*pair) for pair in set(pairs)):
            return list(enumerate(pairs))
        # Only the pairs are routed, so the swaps depend on no angle. Each gate holds its number.
        skeleton = QuantumCircuit(len(self._qubits))
        for number, pair in enumerate(pairs):
            skeleton.rzz(number, *pair)
        couplings = CouplingMap(list(self._graph.edge_list()))
        couplings.make_symmetric()
        routed = SabreSwap(couplings, "decay", seed=seed, trials=2)(skeleton)
        moves: list[Move] = []
        for each in routed.data:
            a, b = (routed.find_bit(qubit).index for qubit in each.qubits)
            moves.append((None if each.name == "swap" else round(each.params[0]), (a, b)))
        return moves


def _seeds(pairs: Pairs) -> range:
    return range(min(max(_SEARCHED_GATES // (len(pairs) + 1), 1), _MOST_SEEDS))


def _after(start: _Places, moves: Sequence[Move]) -> _Places:
    """Each wire's place after some moves."""
    held = {place: wire for wire, place in enumerate(start)}
    for a, b in (pair for number, pair in moves if number is None):
        held[a], held[b] = held[b], held[a]
    return tuple(sorted(held, key=held.__getitem__))
