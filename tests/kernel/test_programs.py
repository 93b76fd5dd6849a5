"""Random programs of loops, branches and updates give in a kernel exactly what NumPy gives."""

import functools
import itertools
import random
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from conicjax.kernel import compiled, cpu, linear

INT = np.int32
SHAPES = [(), (1,), (3,), (8,), (19,), (70,), (3, 3), (2, 5), (5, 2), (9, 9), (4, 1), (2, 3, 4)]
# The last three reuse buffers in ways that few programs do.
SEEDS = [*range(24), 49, 66, 67]
CHOICES = {
    "lanes": (1, 2, 4, 8, 16),
    "mask_bits": (1, 32, 64),
    "vector_bytes": (0, 32, 64),
    "unrolling": (1, 8, 32, 256),
    "in_registers": (0, 1, 64),
}


def _while(test, body, state):
    while test(state):
        state = body(state)
    return state


def _scan(body, state, xs, reverse):
    rows = []
    for x in xs[::-1] if reverse else xs:
        state, row = body(state, x)
        rows.append(row)
    return state, [np.stack(y[::-1] if reverse else y) for y in zip(*rows, strict=True)]


def _window(x, start, size):
    start = np.clip(start + len(x) * (start < 0), 0, len(x) - size)
    return slice(start, start + size)


def _written(x, values, start):
    x = x.copy()
    x[_window(x, start, len(values))] = values
    return x


def _added(x, places, values):
    x = x.copy()
    np.add.at(x, places[places < len(x)], values[places < len(x)])
    return x


# The same operations, for the kernel and for the reference.
JAX = SimpleNamespace(
    np=jnp,
    loop=lax.while_loop,
    switch=lax.switch,
    scan=lax.scan,
    read=lax.dynamic_slice_in_dim,
    write=functools.partial(lax.dynamic_update_slice_in_dim, axis=0),
    add_at=lambda x, places, values: x.at[places].add(values, mode="drop"),
)
NUMPY = SimpleNamespace(
    np=np,
    loop=_while,
    switch=lambda k, cases: cases[k](),
    scan=_scan,
    read=lambda x, start, size: x[_window(x, start, size)],
    write=_written,
    add_at=_added,
)


class Writer:
    """Draws a program. An expression is a function of a backend `b` and the values `v` so far."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        # With few shapes, many arrays can take each other's place.
        self.shapes = [(), *rng.sample(SHAPES[1:], rng.randint(1, 3))]
        self.controls = rng.randint(1, 8)
        # Plain programs pass more arrays on as they are.
        self.plainness = rng.choice([0.2, 0.2, 0.6])

    def shape(self):
        return self.rng.choice([*self.shapes, *self.shapes[1:]])

    def variable(self, known, shape):
        rng = self.rng
        found = [k for k, s in enumerate(known) if s == shape]
        k = rng.choice(found[-3:] if rng.random() < 0.6 else found) if found else None
        if found:
            return lambda b, v: v[k]
        k, size = rng.randrange(len(known)), int(np.prod(shape))
        return lambda b, v: b.np.resize(v[k], size).reshape(shape)

    def expression(self, known, shape, depth=2):
        rng = self.rng
        if depth == 0 or rng.random() < self.plainness:
            return self.variable(known, shape)
        kinds = [self.arithmetic] * 3 + [self.constant, self.reduced, self.element]
        kinds += [self.moved, self.moved, self.indexed, self.updated, self.updated] * bool(shape)
        kinds += [self.marked] * bool(shape)
        kinds += [self.product] * (len(shape) < 3)
        return rng.choice(kinds)(lambda s: self.expression(known, s, depth - 1), shape)

    def arithmetic(self, draw, shape):
        x, y, z = draw(shape), draw(self.rng.choice([shape, shape, ()])), draw(shape)
        return self.rng.choice(
            [
                lambda b, v: x(b, v) + y(b, v),
                lambda b, v: x(b, v) * INT(3) - y(b, v),
                lambda b, v: x(b, v) * y(b, v) + z(b, v),
                lambda b, v: (x(b, v) >> 1) ^ y(b, v),
                lambda b, v: b.np.where(y(b, v) & 1 == 1, x(b, v), z(b, v)),
                lambda b, v: x(b, v) + INT(1),
            ]
        )

    def constant(self, draw, shape):
        numbers = np.arange(np.prod(shape), dtype=INT).reshape(shape) * self.rng.randint(0, 2) + 1
        return lambda b, v: b.np.asarray(numbers, INT)

    def reduced(self, draw, shape):
        extra = self.shape() or (2,)
        extra = extra[:1] if shape else extra
        k = self.rng.randint(0, len(shape))
        x, axes = draw((*shape[:k], *extra, *shape[k:])), tuple(range(k, k + len(extra)))
        return self.rng.choice(
            [
                lambda b, v: x(b, v).sum(axes, dtype=INT),
                lambda b, v: x(b, v).max(axes),
                lambda b, v: (x(b, v) & 7 == 0).any(axes).astype(INT),
            ]
        )

    def element(self, draw, shape):
        whole = next((s for s in self.shapes if s and s[1:] == shape), (2, *shape))
        x, k = draw(whole), draw(())
        return lambda b, v: b.read(x(b, v), k(b, v) % 13 - 2, 1)[0]

    def product(self, draw, shape):
        n, dtype = (self.shape() or (2,))[0], self.rng.choice([np.float32, np.float64, INT])
        x, y = draw((*shape[:1], n)), draw((n, *shape[1:]))
        return lambda b, v: ((x(b, v) & 63).astype(dtype) @ (y(b, v) & 63).astype(dtype)).astype(
            INT
        )

    def moved(self, draw, shape):
        x, turned, scalar = draw(shape), draw(shape[::-1]), draw(())
        return self.rng.choice(
            [
                lambda b, v: turned(b, v).T,
                lambda b, v: turned(b, v).reshape(shape),
                lambda b, v: x(b, v)[::-1],
                lambda b, v: b.np.concatenate([x(b, v)[1:], x(b, v)[:1]]),
                lambda b, v: b.np.broadcast_to(x(b, v)[-1], shape),
                lambda b, v: b.np.broadcast_to(scalar(b, v), shape),
            ]
        )

    def indexed(self, draw, shape):
        x, y, places = draw(shape), draw(shape), draw(shape[:1])
        if self.rng.random() < 0.5:
            return lambda b, v: b.np.take(x(b, v), places(b, v) & 15, axis=0, mode="clip")
        return lambda b, v: b.add_at(x(b, v), places(b, v) & 7, y(b, v))

    def updated(self, draw, shape):
        x, y, k, size = draw(shape), draw(shape), draw(()), self.rng.randint(1, min(shape[0], 3))
        return lambda b, v: b.write(x(b, v), y(b, v)[:size], k(b, v) % 13 - 2)

    def marked(self, draw, shape):
        """An update whose values do not read the array."""
        x, y, k = draw(shape), draw(()), draw(())
        return lambda b, v: b.write(x(b, v), b.np.full((1, *shape[1:]), y(b, v)), k(b, v) & 3)

    def block(self, known, results, depth):
        """Statements that add values, and then an expression for each result."""
        known, statements = list(known), []
        for _ in range(self.rng.randint(0 if depth else 2, 3)):
            if depth < 3 and self.controls > 0 and self.rng.random() < 0.6:
                self.controls -= 1
                shapes = [self.shape() for _ in range(self.rng.randint(1, 4))]
                kind = self.rng.choice([self.loop, self.switch, self.scan])
                statement, shapes = kind(known, shapes, depth + 1)
            else:
                shapes = [self.shape()]
                statement = self.several([self.expression(known, shapes[0])])
            statements.append(statement)
            known += shapes
        if results is None:
            kept = [k for k in range(len(known)) if self.rng.random() < 0.5 or k == len(known) - 1]
            last = self.several([lambda b, v, k=k: v[k] for k in kept])
        else:
            last = self.several(
                [self.expression(known, s, self.rng.randint(0, 2)) for s in results]
            )

        def run(b, v):
            for statement in statements:
                v = [*v, *statement(b, v)]
            return last(b, v)

        return run

    @staticmethod
    def several(expressions):
        return lambda b, v: [b.np.asarray(x(b, v), INT) for x in expressions]

    def start(self, known, shapes):
        return self.several([self.expression(known, s, self.rng.randint(0, 1)) for s in shapes])

    def narrowed(self, shapes):
        """Functions to and from other dtypes, in which a few of these arrays are handed on."""
        dtypes = [
            self.rng.choice([INT] * 12 + [bool, np.int8, np.int64, np.float64]) for _ in shapes
        ]
        return (
            lambda xs: [
                (x & 1 if t is bool else x).astype(t) for x, t in zip(xs, dtypes, strict=True)
            ],
            lambda xs: [x.astype(INT) for x in xs],
        )

    def loop(self, known, shapes, depth):
        first, passes = self.start(known, shapes), self.expression(known, (), 1)
        body = self.block([*known, (), *shapes], shapes, depth)
        watched = self.expression([*known, *shapes], (), 1)
        ends_early, (pack, unpack) = self.rng.random() < 0.3, self.narrowed(shapes)

        def run(b, v):
            count = passes(b, v) & 3

            def test(state):
                going = state[0] < count
                return (
                    going & (watched(b, [*v, *unpack(state[1:])]) & 3 != 0) if ends_early else going
                )

            def step(state):
                return [state[0] + 1, *pack(body(b, [*v, *unpack(state)]))]

            return unpack(b.loop(test, step, [INT(0), *pack(first(b, v))]))

        return run, [(), *shapes]

    def switch(self, known, shapes, depth):
        which = self.expression(known, (), 1)
        cases = [self.block(known, shapes, depth) for _ in range(self.rng.randint(2, 3))]
        pack, unpack = self.narrowed(shapes)

        def run(b, v):
            branches = [lambda f=f: pack(f(b, v)) for f in cases]
            return unpack(b.switch(which(b, v) % len(cases), branches))

        return run, shapes

    def scan(self, known, shapes, depth):
        whole, reverse = self.shape(), self.rng.random() < 0.5
        whole = whole if whole and whole[0] < 9 else (3, *whole)
        rows = [self.rng.choice([whole[1:], ()]) for _ in range(self.rng.randint(0, 2))]
        first, xs = self.start(known, shapes), self.expression(known, whole, 1)
        body = self.block([*known, whole[1:], *shapes], [*shapes, *rows], depth)

        def run(b, v):
            def step(state, x):
                found = body(b, [*v, x, *state])
                return found[: len(shapes)], found[len(shapes) :]

            state, stacks = b.scan(step, first(b, v), xs(b, v), reverse=reverse)
            return [*state, *stacks]

        return run, [*shapes, *((whole[0], *row) for row in rows)]


def use_target(monkeypatch, **fields):
    usual = cpu.target_for
    monkeypatch.setattr(cpu, "target_for", lambda *args: usual(*args)._replace(**fields))


def check_program(seed, monkeypatch):
    writer, numbers = Writer(seed), np.random.default_rng(seed)
    rng, shapes = writer.rng, writer.shapes * 2
    program = writer.block(shapes, None, 0)
    fields = {name: rng.choice(values) for name, values in CHOICES.items()}
    batch = rng.choice([(), (1,), (5,), (5,), (9,), (17,), (2, 3)])
    mapped = [[k == 0 or rng.random() < 0.6 for k in range(len(shapes))] for _ in batch]
    transforms = [
        functools.partial(jax.vmap, in_axes=[0 if flag else None for flag in flags])
        for flags in reversed(mapped)
    ]
    # Now and then the innermost `vmap` is inside the kernel.
    is_inside = bool(batch) and rng.random() < 0.2
    transforms.insert(int(is_inside), compiled)
    use_target(monkeypatch, **fields | ({} if batch[is_inside:] else {"lanes": 1}))
    kernel = functools.reduce(lambda f, g: g(f), transforms, lambda *v: program(JAX, v))
    levels = [[k for k, flags in enumerate(mapped) if flags[j]] for j in range(len(shapes))]
    args = [
        numbers.integers(-99, 99, (*(batch[k] for k in own), *shape), INT)
        for own, shape in zip(levels, shapes, strict=True)
    ]
    results = list(map(np.asarray, jax.jit(kernel)(*args)))
    for place in itertools.product(*map(range, batch)):
        values = [x[tuple(place[k] for k in own)] for x, own in zip(args, levels, strict=True)]
        with np.errstate(over="ignore"):
            expected = program(NUMPY, values)
        for found, wanted in zip(results, expected, strict=True):
            np.testing.assert_array_equal(found[place], wanted, f"{seed=} {fields} {batch}")


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.every_jax] * (k < 4)) for k in SEEDS]
)
def test_a_random_program(seed, monkeypatch):
    check_program(seed, monkeypatch)


def assert_as_xla(function, *args):
    """Alone, and with the first argument mapped."""
    found = jax.jit(compiled(function))(*args)
    jax.tree.map(np.testing.assert_array_equal, found, jax.jit(function)(*args))
    axes, args = (0, *[None] * (len(args) - 1)), (np.stack([args[0], -args[0]]), *args[1:])
    found, wanted = (jax.jit(jax.vmap(f, axes))(*args) for f in (compiled(function), function))
    jax.tree.map(np.testing.assert_array_equal, found, wanted)


def test_a_carry_that_is_not_returned_shares_its_work():
    """Computing each value once for each reader would take 2³⁰ operations."""

    def step(state, _):
        total, x = state
        total += x.sum(dtype=INT)
        for _ in range(30):
            x = x ^ (x >> 1)
        return (total, x), None

    x = np.arange(5, dtype=INT)
    assert_as_xla(lambda x: lax.scan(step, (INT(0), x), length=3)[0][0], x)


def test_a_known_zero_absorbs_infinity_only_in_a_linear_map():
    def images(a):
        def push(v):
            return v[0] * a - a * v[1] + v[1] / a

        units = jnp.unstack(jnp.eye(2))
        return jnp.stack([*map(linear(push), units), push(units[0])])

    found = compiled(images)(np.array([2, np.inf]))
    np.testing.assert_array_equal(found, [[2, np.inf], [-1.5, -np.inf], [2, np.nan]])


LINKS = {
    "elementwise": lambda b, x, k: x * INT(3),
    "shared": lambda b, x, k: x + x,
    "scalars": lambda b, x, k: b.np.broadcast_to(x[0, 0] + k, x.shape),
    "reshapes": lambda b, x, k: x.T.reshape(x.shape),
    "gathers": lambda b, x, k: b.np.take(x, k + np.array([1, -1, 0]), axis=0, mode="clip"),
    "updates": lambda b, x, k: b.write(x, x[:1], k),
}


@pytest.mark.parametrize("name", LINKS)
def test_a_long_chain(name):
    def chain(b, x, k):
        for _ in range(550):
            x = LINKS[name](b, x, k)
        return x

    x, k = np.arange(6, dtype=INT).reshape(-1, 2), INT(1)
    found = compiled(functools.partial(chain, JAX))(x, k)
    np.testing.assert_array_equal(found, chain(NUMPY, x, k))


def test_deep_nesting():
    def nested(depth, x):
        inner = functools.partial(nested, depth - 1)
        if depth == 0:
            return x + 1
        if depth % 3 == 0:
            return lax.cond(x[0] > 0, inner, jnp.negative, x)
        return (
            jax.jit(inner)(x) if depth % 3 == 1 else lax.fori_loop(0, 1, lambda _, x: inner(x), x)
        )

    found = jax.vmap(compiled(functools.partial(nested, 45)))(np.array([[1, 2], [-3, 4]]))
    np.testing.assert_array_equal(found, [[2, 3], [3, -4]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bits_depend_on_neither_place_nor_neighbours(dtype):
    def solve(x, a):
        def step(state):
            k, x = state
            y = jnp.tanh(a @ x) * x + jnp.sin(1e6 * x) / (1 + x @ x)
            return k + 1, lax.cond(y.sum() > 0, lambda: y * 0.9 + 0.1, lambda: y.at[k].add(x[0]))

        return lax.while_loop(lambda s: (s[0] < 9) & (abs(s[1]).max() > 0.7), step, (0, x))

    rng, kernel = np.random.default_rng(0), jax.jit(jax.vmap(compiled(solve), (0, None)))
    x, a = rng.normal(size=(37, 11)).astype(dtype), rng.normal(size=(11, 11)).astype(dtype)
    passes, wanted = map(np.asarray, kernel(x, a))
    assert len(set(passes)) > 2
    for neighbour in (0, np.nan, 1e30):
        order, kept = rng.permutation(len(x)), rng.random(len(x)) < 0.5
        found = np.asarray(kernel(np.where(kept[:, None], x[order], dtype(neighbour)), a)[1])
        assert found[kept].tobytes() == wanted[order][kept].tobytes()
