"""Any linear Pyomo model, loaded into HiGHS."""

import math

import pytest
from pyomo.core import Block, ConcreteModel, Constraint, Expression, Integers, Objective, Param, Var, maximize

from feedermend.agent.restoration.milp.loading import Loaded


def small_model():
    """Its optimum is x = 3, y = 1.5."""
    m = ConcreteModel()
    m.x, m.fixed, m.inner = Var(domain=Integers, bounds=(0, 10)), Var(), Block()
    m.inner.y = Var(bounds=(0, None))
    m.fixed.fix(2)
    m.price = Param(initialize=2, mutable=True)
    m.used = Expression(expr=m.price * m.x + m.inner.y)
    m.capacity = Constraint(expr=m.used / 2 - (1 - m.fixed) <= 4.75)
    m.inner.band = Constraint(expr=(1, -(m.x - m.inner.y) + m.x, 5))
    m.lead = Constraint(expr=3 * (m.x + m.x) >= m.inner.y + 12)
    m.ignored = Constraint(expr=m.x == 0)
    m.ignored.deactivate()
    m.gain = Objective(expr=5 * m.x + m.inner.y, sense=maximize)
    return m


def optimum(m, loaded):
    return loaded.values([m.x, m.inner.y], loaded.program.solve().values).tolist()


def test_every_linear_form_is_loaded_and_rows_can_be_added():
    m = small_model()
    loaded = Loaded(m)
    assert optimum(m, loaded) == pytest.approx([3, 1.5])
    assert loaded.program.solve().values[loaded.column(m.fixed)] == 2
    loaded.minimise(m.inner.y)
    assert optimum(m, loaded) == pytest.approx([3, 1])
    loaded.at_least(m.inner.y - m.x, 0)
    assert loaded.program.solve().bound == math.inf


def test_a_constraint_that_is_not_linear_is_refused_unless_it_is_left_out():
    m = small_model()
    m.circle = Constraint(expr=m.x * m.inner.y <= 1)
    with pytest.raises(ValueError, match="only linear"):
        Loaded(m)
    assert optimum(m, Loaded(m, leave_out=[m.circle])) == pytest.approx([3, 1.5])


def test_a_contradiction_between_numbers_leaves_no_solution():
    m = small_model()
    m.never = Constraint(expr=Constraint.Infeasible)
    assert Loaded(m).program.solve().bound == math.inf
