"""What can be read off a whole graph: which nodes are needed, and which differ between lanes."""

import collections
from collections.abc import Collection, Iterable, Sequence

from conicjax.kernel.graph import Graph, Node


def needed(graph: Graph, outputs: Sequence[Node], fuse: bool = True) -> list[Node]:
    """The nodes that the outputs depend on, in order, with products fused into their sums."""
    loops = {node.param: node for node in graph.nodes if node.op == "loop"}
    reads: collections.Counter[Node] = collections.Counter()
    pending = list(outputs)
    while pending:
        node = pending.pop()
        reads[node] += 1
        if reads[node] > 1:
            continue
        if node.op == "carry":
            pending += loops[node.scope].operands[node.param], node.scope.outputs[node.param]
        elif node.op == "loop":
            pending.append(node.param.carries[0])
        elif node.op == "result":
            control, k = node.operands[0], node.param
            pending.append(control)
            pending += [s.carries[k] if s.is_loop else s.outputs[k] for s in control.scopes]
        else:
            pending += node.operands
    for node in graph.nodes:
        if fuse and node in reads:
            _fuse_product(node, reads)
    return [node for node in graph.nodes if node in reads]


def _fuse_product(node: Node, reads: dict[Node, int]) -> None:
    """a·b + c takes one rounding where nothing else reads a·b, so every reader sees one value."""
    is_sum = node.op == "reduce" and node.param[0] == "add" and len(node.operands) == 1
    if not (is_sum or node.op in ("add", "sub")) or node.dtype.kind != "f":
        return
    for k, x in reversed(list(enumerate(node.operands))):
        alone = x.op == "mul" and reads[x] == 1 and x.scope is node.scope
        if alone and is_sum:
            node.operands = tuple(sorted(x.operands, key=lambda factor: not factor.shape))
        elif alone and x.shape == node.shape:
            node.op = "muladd" if node.op == "add" else ("mulsub", "submul")[k]
            node.operands = (*x.operands, node.operands[1 - k])
        else:
            continue
        del reads[x]
        return


def varying(nodes: Collection[Node], sources: Iterable[Node]) -> set[Node]:
    """The nodes whose values may differ between lanes, given those that do.

    A scalar such as a counter can be the same in all lanes that are still in a loop, though they
    leave it at different times. Its carry is then uniform, and its result varies.
    """
    followers: dict[Node, list[Node]] = collections.defaultdict(list)
    for node in nodes:
        causes: Sequence[Node] = node.operands
        if node.op == "loop":
            body = node.param
            for first, carry, last in zip(node.operands, body.carries, body.outputs, strict=True):
                for cause in (first, last, body.carries[0]) if carry.shape else (first, last):
                    followers[cause].append(carry)
            causes = body.carries[:1]
        elif node.op == "result":
            control, k = node.operands[0], node.param
            causes = [
                control,
                *(s.carries[k] if s.is_loop else s.outputs[k] for s in control.scopes),
            ]
        for cause in causes:
            followers[cause].append(node)
    found, pending = set(), list(sources)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += followers[node]
    return found
