"""A plan is data: it prints itself, has one serialisation, and is the same however it was asked for."""

import pickle

import numpy as np
import pytest

from tests.vaults import table
from xcipher.query.formula import Formula, Question, Read
from xcipher.query.parser import parse_formula
from xcipher.query.plan import canonical, make_plan
from xcipher.repository.snapshot import Snapshot


@pytest.fixture
def owner(new_vault):
    vault = new_vault("cell")
    table(vault, a=[1, 2, None], b=[0.5, 1, 2])
    return vault


def plan_of(vault, formula):
    question = Question("mean", (formula,))
    return make_plan(
        question, {name: vault.engine.version(name) for name in question.datasets()}, vault.engine.limits
    )


def test_operators_and_text_give_one_plan(owner):
    t = owner["t"]
    typed = plan_of(owner, parse_formula("3*a - a*b + 0.5", lambda name: Formula((Read("t", name),))))
    built = plan_of(owner, (3 * t["a"] - t["a"] * t["b"] + 0.5).expression.formula)
    assert typed == built == pickle.loads(pickle.dumps(built)) and canonical(typed) == canonical(built)
    assert canonical(typed) != canonical(
        plan_of(owner, (3 * t["a"] - t["a"] * t["b"] + 0.6).expression.formula)
    )
    assert str(typed).splitlines() == [
        'mean(((3 * t.a) - (t.a * t.b)) + 0.5), from "t" at version 1',
        "  over 3 values:",
        "    n0.0 = (30*'t'[0] + -1*'t'[0] * 't'[1] + 5*'t'[2])",
        "    n0.1 = 't'[2]",
        "  output 0 = total(n0.0)",
        "  output 1 = total(n0.1)",
    ]


def test_long_plain_arrays_are_told_apart(owner):
    x, weights = owner.put(np.arange(5000), "x"), np.ones((2, 5000), int)
    weights[1, 2500] = 2
    first, second = (canonical(plan_of(owner, (x * each).expression.formula)) for each in weights)
    assert first != second and len(first) < 3000


def test_a_long_chain_of_operators_needs_no_recursion(owner):
    b = total = owner["t"]["b"]
    for _ in range(1200):
        total = total + b
    assert total.sum() == 1201 * 3.5


def test_a_statistic_takes_one_snapshot(owner, monkeypatch):
    t, made, make = owner["t"], [], Snapshot.__init__
    monkeypatch.setattr(Snapshot, "__init__", lambda *a, **k: made.append(make(*a, **k)))
    assert t.cov("a", "b") == 0.25 and len(made) == 1
