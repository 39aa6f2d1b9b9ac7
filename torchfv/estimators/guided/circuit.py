"""The soft costs of all terms, as one circuit of gates on a batch of states.

An *atom* is one comparison. Its *gap* is how far the state is from meeting it, as a share of the typical
distance, and its soft cost is exp(-sharpness x gap): 1 where it holds. Gates combine soft costs v as if they
were the chances of independent events, by the union bound and by Chernoff's:

    and: prod v        or: sum v        vote, of weights w up to k: exp(-t k) prod (1 + (exp(t w) - 1) v)

Each is capped at 1. So a term's soft cost is 1 where the term holds and positive elsewhere, and its mean
bounds the term's probability from above. Everything here is the logarithm of a soft cost, `[node, particle]`.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array, csr_array
from torch import Tensor, nn

from torchfv.arrays import Floats
from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.terms import Gate
from torchfv.model.expressions.trees import Evaluator, members, substitute

LOWEST = -680.0
"""The logarithm of a soft cost that is as good as zero, and still has an exponential."""
_FIRST_SHARPNESS = 6.0
"""At most: plain chains still show the mean of such a soft cost."""
_FIRST_PLANE = 20.0
"""The most for a new plane, which may lie where typical states do not vary at all."""
_FEW = 64
"""States that show what a move typically does."""
_ROUNDING = 1e-9
"""A gap or a logarithm this near to zero counts as zero."""


class Pass(NamedTuple):
    """The circuit's values in a batch of states."""

    gaps: Tensor
    """`[atom, particle]`, in the atoms' own units, and negative beyond the bound."""
    atoms: Tensor
    nodes: Tensor
    inputs: list[tuple[Tensor, Tensor]]
    """For each layer, what each edge adds to its gate, and the sums."""


class Circuit(nn.Module):
    """The gates of some terms, with an `or` on top for each head that several of them share.

    Args:
        terms: the tree of each term.
        heads: for each head, its terms and their relative prices, of at most 1.
        planes: how many further heads to add, each with a linear atom that `place` sets.
        typical: `[particle, input]`, common states.
        changes: `[move, counter]`, by which `rises` steps.
    """

    sharpness: Tensor
    distances: Tensor
    normals: Tensor
    levels: Tensor
    reached: Tensor
    """`[head]`: whether a fair part of it has ever been real."""
    expected: Tensor
    surprises: Tensor
    """`[head]`: the logarithm of the mean that the last round foretold, and its latest errors."""

    def __init__(
        self,
        terms: Sequence[Gate | Expression],
        heads: Sequence[dict[int, float]],
        planes: int,
        typical: Tensor,
        changes: Floats,
    ) -> None:
        super().__init__()
        graph = _Wiring(terms, heads, planes, changes)
        self.planes = slice(graph.atoms - planes, graph.atoms)
        self._size, self._linear = len(graph.moves), _sparse(graph.weights, typical)
        self._constants, self._changes = typical.new_tensor(graph.constants), typical.new_tensor(changes)
        self._curved, self._curved_after = Evaluator(graph.curved), Evaluator(graph.curved_after)
        self._steps, self._pairs = typical.new_tensor(graph.steps), graph.pairs
        self._layers = [_Layer(graph, gates, typical) for gates in graph.layers()]
        self._stored = nn.ModuleList(self._layers)
        self._terms, self._heads, self.owners, self._stepped, self._risen = (
            torch.tensor(rows, dtype=torch.int64, device=typical.device)
            for rows in (
                graph.terms,
                graph.heads,
                graph.owners(),
                [atom for atom in range(graph.atoms) for _ in graph.moves[atom]],
                [pair for head in graph.heads for pair in graph.moves[head].values()],
            )
        )
        self._stepping = np.array(
            [move for atom in range(graph.atoms) for move in graph.moves[atom]], np.int64
        )
        pairs = [(number, move) for number, head in enumerate(graph.heads) for move in graph.moves[head]]
        self.pairs = torch.tensor(pairs, dtype=torch.int64, device=typical.device).view(-1, 2).T
        """`[head or move, pair]`: each head with each move that can change its soft cost, in order."""
        self.register_buffer("normals", typical.new_zeros(planes, typical.shape[1]))
        self.register_buffer("levels", typical.new_ones(planes))
        self.register_buffer("reached", torch.zeros_like(self._heads, dtype=torch.bool))
        self.register_buffer("expected", typical.new_full(self._heads.shape, math.nan))
        self.register_buffer("surprises", typical.new_zeros(self._heads.shape))
        gaps = self._gaps(typical.T.contiguous()).clamp(-1e30, 1e30)
        spreads = gaps.std(1) if len(gaps) else gaps.sum(1)
        self.register_buffer("distances", torch.maximum(gaps.mean(1), spreads))
        self.distances[self.distances <= 0] = 1.0
        self.register_buffer("sharpness", (self.distances / spreads).clamp(1, _FIRST_SHARPNESS))
        # A bound that is many steps and many deviations away can start sharper: no common tail is that heavy.
        self.sharpness = self.sharpness.maximum(self.distances / (3 * spreads).clamp(min=1)).clamp(
            max=-LOWEST / 10
        )
        self._typical = typical
        self.settle()

    def forward(self, inputs: Tensor, hard: bool = False) -> Pass:
        """Run on `inputs` `[particle, input]`. If `hard`, an atom that does not hold has no soft cost."""
        gaps = self._gaps(inputs.T.contiguous())
        slopes = (self.sharpness / self.distances)[:, None]
        return self.combine(gaps, LOWEST * (gaps > _ROUNDING).to(gaps) if hard else _softened(gaps, slopes))

    def combine(self, gaps: Tensor, atoms: Tensor) -> Pass:
        """Run the gates on the logarithms of the `atoms`."""
        nodes, inputs = atoms.new_empty(self._size, atoms.shape[1]), []
        nodes[: len(atoms)] = atoms
        for layer in self._layers:
            inputs.append(layer(nodes))
        return Pass(gaps, atoms, nodes, inputs)

    def heads(self, one: Pass) -> Tensor:
        """`[head, particle]`."""
        return one.nodes.index_select(0, self._heads)

    def terms(self, one: Pass) -> Tensor:
        """`[term, particle]`."""
        return one.nodes.index_select(0, self._terms)

    def rises(self, one: Pass, inputs: Tensor) -> Tensor:
        """`[pair, particle]`: what each move would add to each head. Only what it changes is run again."""
        gaps = self._gaps_after(one.gaps, inputs)
        after = gaps.new_empty(self._pairs, gaps.shape[1])
        after[: len(gaps)] = _softened(gaps, (self.sharpness / self.distances)[self._stepped, None])
        for layer, before in zip(self._layers, one.inputs, strict=True):
            layer.again(after, *before)
        return after.index_select(0, self._risen).sub_(self.heads(one).index_select(0, self.pairs[0]))

    def climbs(self) -> csr_array:
        """`[move, atom]`: what the move typically adds to the atom's logarithm, before its cap."""
        typical = self._typical[:: math.ceil(len(self._typical) / _FEW)]
        gaps = self._gaps(typical.T.contiguous())
        falls = (gaps[self._stepped] - self._gaps_after(gaps, typical)).nan_to_num_(0.0, 0.0, 0.0).mean(1)
        amounts = falls * (self.sharpness / self.distances)[self._stepped]
        places = self._stepping, self._stepped.cpu().numpy()
        return csr_array((amounts.cpu().numpy(), places), (len(self._changes), len(self.sharpness)))

    def margins(self, inputs: Tensor) -> Tensor:
        """`[plane, particle]`: the logarithms of the planes' soft costs, without their cap."""
        return (self.normals @ inputs.T - self.levels[:, None]) * (self.sharpness / self.distances)[
            self.planes, None
        ]

    def place(self, plane: int, normal: Tensor, level: float, new: bool) -> None:
        """Let a plane's atom hold where `normal @ inputs >= level`.

        If it is `new`, its soft cost starts with a factor of e for each typical deviation.
        """
        atom, heights = self.planes.start + plane, self._typical @ normal
        self.normals[plane], self.levels[plane] = normal, level
        self.distances[atom] = max(level - float(heights.mean()), float(heights.std()), _ROUNDING)
        if new:
            self.sharpness[atom] = (self.distances[atom] / heights.std()).clamp(1, _FIRST_PLANE)

    def across(self, planes: int) -> Tensor:
        """`[input, plane]`: the first normals, scaled so that typical states deviate by 1 along them."""
        normals = self.normals[:planes].T
        spreads = (self._typical @ normals).std(0) if planes else normals.sum(0)
        return normals / torch.maximum(spreads, self.distances[self.planes][:planes] / _FIRST_PLANE)

    def settle(self) -> None:
        """Give each vote the t that makes its bound least for typical states, from the bottom up."""
        for layer in self._layers:
            if layer.kind == "vote":
                layer.settle(self(self._typical).nodes.exp().mean(1, keepdim=True).log())

    def _gaps(self, inputs: Tensor) -> Tensor:
        linear = torch.sparse.mm(self._linear, inputs) + self._constants[:, None]
        flat = self.levels[:, None] - self.normals @ inputs
        return torch.cat([linear, self._evaluated(self._curved, inputs), flat])

    def _gaps_after(self, gaps: Tensor, inputs: Tensor) -> Tensor:
        """`[pair, particle]`: the gap of each atom after each move that can change it."""
        steps = torch.cat(
            [self._steps, -(self.normals[:, : self._changes.shape[1]] @ self._changes.T).flatten()]
        )
        after = gaps.index_select(0, self._stepped).add_(steps[:, None])
        curved = self._evaluated(self._curved_after, inputs.T)
        after[len(self._steps) - len(curved) : len(self._steps)] = curved
        return after

    @staticmethod
    def _evaluated(gaps: Evaluator, inputs: Tensor) -> Tensor:
        found = torch.from_numpy(gaps(inputs.detach().cpu().numpy())).to(inputs)
        return found.nan_to_num_(nan=math.inf)


def holds(logs: Tensor) -> Tensor:
    """Whether nodes hold, given their values in a hard pass."""
    return logs > -_ROUNDING


def _softened(gaps: Tensor, slopes: Tensor) -> Tensor:
    return (gaps * -slopes).clamp(LOWEST, 0)


def _sparse(matrix: csr_array, like: Tensor) -> Tensor:
    entries = coo_array(matrix)
    indices, shape = torch.from_numpy(np.array(entries.coords, np.int64)), (matrix.shape[0], like.shape[1])
    sparse = torch.sparse_coo_tensor(indices, entries.data, shape, dtype=like.dtype, check_invariants=True)
    return sparse.coalesce().to(like.device)


class _Node(NamedTuple):
    kind: str
    depth: int
    children: list[int]
    weights: Sequence[float]
    least: float


class _Wiring:
    """Numbers the nodes, with the atoms first: the linear ones, the curved ones and the planes.

    Attributes:
        moves: for each node, move -> the number of that pair, for each move that can change the node.
        steps: for each pair of an atom that is no plane, what the move adds to a linear gap.
    """

    def __init__(
        self,
        terms: Sequence[Gate | Expression],
        heads: Sequence[dict[int, float]],
        planes: int,
        changes: Floats,
    ) -> None:
        gaps = [gap for term in terms for gap in _gaps_in(term)]
        forms, self.curved = [g.linear for g in gaps if g.linear], [g for g in gaps if not g.linear]
        self.atoms, self._unused = len(gaps) + planes, [0, len(forms)]
        self.gates: dict[int, _Node] = {}
        self.terms = [self._add(term) for term in terms]
        self.heads = [self._shared(head) for head in heads] + list(range(len(gaps), self.atoms))
        entries = [(w, row, column) for row, form in enumerate(forms) for column, w in form.weights.items()]
        weights, rows, columns = np.array(entries).reshape(-1, 3).T
        self.weights = csr_array(
            (weights, (rows.astype(int), columns.astype(int))), (len(forms), changes.shape[1])
        )
        self.constants = [form.constant for form in forms]
        steps = csr_array(self.weights @ csr_array(changes.T))
        changed = np.split(steps.indices, steps.indptr[1:-1])[: len(forms)]
        changed += [
            np.flatnonzero(changes[:, members(g.counters, changes.shape[1])].any(1)) for g in self.curved
        ]
        self.curved_after = [
            _after(gap, changes[move])
            for gap, own in zip(self.curved, changed[len(forms) :], strict=True)
            for move in own
        ]
        self.steps = np.pad(steps.data, (0, len(self.curved_after)))
        self.moves: list[dict[int, int]] = []
        self.pairs = 0
        for own in [*changed, *[np.arange(len(changes))] * planes]:
            self._pair(own.tolist())
        for gate in self.gates.values():
            self._pair(sorted({move for child in gate.children for move in self.moves[child]}))

    def layers(self) -> list[list[int]]:
        """Gates of one kind that can run together, from the bottom up."""
        found = defaultdict(list)
        for number, gate in self.gates.items():
            found[gate.depth, gate.kind].append(number)
        return [found[key] for key in sorted(found)]

    def owners(self) -> list[int]:
        """The head of each atom."""
        owners = {node: number for number, node in enumerate(self.heads)}
        for node in reversed(self.gates):
            owners |= dict.fromkeys(self.gates[node].children, owners[node])
        return [owners[atom] for atom in range(self.atoms)]

    def _add(self, part: Gate | Expression) -> int:
        if isinstance(part, Gate):
            weights = part.weights if part.kind == "vote" else [1.0] * len(part.parts)
            return self._gate(part.kind, [self._add(child) for child in part.parts], weights, part.least)
        self._unused[not part.linear] += 1
        return self._unused[not part.linear] - 1

    def _shared(self, head: dict[int, float]) -> int:
        roots = [self.terms[term] for term in head]
        return roots[0] if len(roots) == 1 else self._gate("or", roots, list(head.values()), 1.0)

    def _gate(self, kind: str, children: list[int], weights: Sequence[float], least: float) -> int:
        depth = 1 + max(self.gates[child].depth if child in self.gates else 0 for child in children)
        self.gates[number := self.atoms + len(self.gates)] = _Node(kind, depth, children, weights, least)
        return number

    def _pair(self, moves: list[int]) -> None:
        self.moves.append({move: pair for pair, move in enumerate(moves, self.pairs)})
        self.pairs += len(moves)


def _gaps_in(part: Gate | Expression) -> list[Expression]:
    return [gap for child in part.parts for gap in _gaps_in(child)] if isinstance(part, Gate) else [part]


def _after(gap: Expression, change: Floats) -> Expression:
    moved = {
        ex.counter(index): ex.counter(index) + change[index] for index in np.flatnonzero(change).tolist()
    }
    return substitute([gap], moved)[0]


class _Layer(nn.Module):
    """Gates of one kind. Each is a function of the sum of what its edges add."""

    tilts: Tensor

    def __init__(self, graph: _Wiring, numbers: list[int], like: Tensor) -> None:
        super().__init__()
        gates = [graph.gates[number] for number in numbers]
        edges = [(place, child) for place, gate in enumerate(gates) for child in gate.children]
        pairs = [
            (pair, place) for place, number in enumerate(numbers) for pair in graph.moves[number].values()
        ]
        places = {pair: row for row, (pair, _) in enumerate(pairs)}
        links = [
            (edge, pair, places[graph.moves[numbers[place]][move]])
            for edge, (place, child) in enumerate(edges)
            for move, pair in graph.moves[child].items()
        ]

        def columns(rows: Sequence[Sequence[int]], width: int) -> Tensor:
            return torch.tensor(rows, dtype=torch.int64, device=like.device).view(-1, width).T.contiguous()

        self.kind, (self._nodes,) = gates[0].kind, columns([numbers], 1)
        self._edges, self._pairs, self._links = columns(edges, 2), columns(pairs, 2), columns(links, 3)
        self._weights = like.new_tensor([weight for gate in gates for weight in gate.weights])[:, None]
        self._least = like.new_tensor([gate.least for gate in gates])[:, None]
        self.register_buffer("tilts", torch.ones_like(self._least))

    def forward(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """Fill in the gates' rows of `nodes`, and return what the edges add and its sums."""
        added = self._added(nodes.index_select(0, self._edges[1]), slice(None))
        sums = self._summed(added)
        nodes.index_copy_(0, self._nodes, self._output(sums, slice(None)))
        return added, sums

    def again(self, after: Tensor, added: Tensor, sums: Tensor) -> None:
        """Fill in the rows of `after` that pair these gates with moves, from those of their children."""
        (edges, sources, places), (pairs, gates) = self._links, self._pairs
        changes = self._added(after.index_select(0, sources), edges).sub_(added.index_select(0, edges))
        after.index_copy_(
            0, pairs, self._output(sums.index_select(0, gates).index_add_(0, places, changes), gates)
        )

    def settle(self, nodes: Tensor) -> None:
        """By bisection, find the t under which the parts are expected to come just short of the vote."""
        logs, gates = nodes.index_select(0, self._edges[1]), self._edges[0]
        smallest = torch.full_like(self._least, math.inf).scatter_reduce(
            0, gates[:, None], self._weights, "amin"
        )
        low, high = torch.full_like(smallest, 1.0) / smallest, -LOWEST / self._summed(self._weights)
        for _ in range(30):
            self.tilts = (low + high) / 2
            expected = self._summed(self._weights * torch.sigmoid(self.tilts[gates] * self._weights + logs))
            short = expected < self._least - smallest / 2
            low, high = torch.where(short, self.tilts, low), torch.where(short, high, self.tilts)

    def _summed(self, added: Tensor) -> Tensor:
        return added.new_zeros(len(self._nodes), added.shape[1]).index_add_(0, self._edges[0], added)

    def _added(self, logs: Tensor, edges: Tensor | slice) -> Tensor:
        if self.kind == "vote":
            return (logs.exp() * (self.tilts[self._edges[0]] * self._weights).expm1()[edges]).log1p()
        return logs if self.kind == "and" else logs.exp() * self._weights[edges]

    def _output(self, sums: Tensor, gates: Tensor | slice) -> Tensor:
        """The cap is hidden from autograd, so that a part which holds still counts in its gate."""
        if self.kind == "vote":
            sums = sums - (self.tilts * self._least)[gates]
        logs = sums.clamp(min=math.exp(LOWEST)).log() if self.kind == "or" else sums
        capped = logs.detach().clamp(LOWEST, 0)
        return capped + (logs - logs.detach()) if logs.requires_grad else capped
