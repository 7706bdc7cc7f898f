"""Hiding a name changes what is listed, and nothing else."""

import pickle
import pydoc
from abc import ABC, abstractmethod
from types import new_class
from typing import Protocol

import jax
import pytest

import jaxbiv as jb
from jaxbiv.public import described

MODEL = jb.model("clayton", formula="age", fixed={"theta": 1.5}, equal=[("shape1", "shape2")])


def test_a_hidden_name_works_but_is_not_listed():
    assert MODEL.law.name == "clayton" and MODEL.leaders["shape2"] == "shape1"
    assert not {"law", "leaders", "describe"} & {*dir(MODEL), *dir(jb.Model)}
    text = pydoc.render_doc(jb.Model, renderer=pydoc.plaintext)
    assert "kendall_tau(" in text and "describe(" not in text and "__dataclass" not in text


@pytest.mark.parametrize(
    "value",
    [MODEL, MODEL.law, jb.margins.Spline(2), jb.Parameter("a"), jb.censoring.Fixed(1.0)],
    ids=lambda value: type(value).__name__,
)
def test_objects_pickle_and_hash_and_are_leaves(value):
    copy = pickle.loads(pickle.dumps(value))
    assert copy == value and hash(copy) == hash(value)
    assert jax.tree.leaves(value) == [value]


def test_a_user_s_subclass_shows_its_own_names_and_may_be_abstract():
    class Base(jb.Margin, ABC):
        @abstractmethod
        def helper(self): ...

    class Own(Base):
        def helper(self): ...

    own = Own()
    own.setting = 1
    assert {"helper", "setting", "inverse"} <= set(dir(own)) and "adapted" not in dir(own)
    assert isinstance(own, jb.Margin) and isinstance(own, ABC)
    with pytest.raises(TypeError, match="abstract"):
        Base()


class Named(Protocol):
    name: str


class Registry(type):
    """Stands for the metaclass of another library, such as Equinox's."""


class Registered(metaclass=Registry): ...


@pytest.mark.parametrize("other", [Named, Registered, ABC])
@pytest.mark.parametrize("ours", [jb.Law, jb.Margin, type(MODEL.law), type(MODEL.margins[0])])
def test_a_family_may_have_any_other_base(ours, other):
    for bases in ((ours, other), (other, ours)):
        own = new_class("Own", bases)()
        assert isinstance(own, ours) and "formula" in dir(own) and "falling" not in dir(own)


@pytest.mark.parametrize("ours", [jb.Parameter, jb.margins.Spline, jb.censoring.Fixed, jb.Pairs])
def test_a_subclass_of_any_other_class_may_follow_a_protocol(ours):
    assert issubclass(new_class("Own", (ours, Named)), ours)


@pytest.mark.parametrize("ours", [jb.Law, jb.Margin])
def test_a_family_s_other_base_hears_of_it(ours):
    heard = []

    class Listener:
        def __init_subclass__(cls, tag):
            heard.append(tag)

    class Own(ours, Listener, tag="mine"): ...

    assert heard == ["mine"]


#: The one-word names of laws and margins that have been released.
RELEASED = """
    dependence draw exchangeable factor falling floors formula impossible independence oriented
    settings start uniforms adapted inverse level origin threshold units
"""


@pytest.mark.parametrize("ours", [jb.Law, jb.Margin])
def test_no_new_name_of_one_word_can_clash_with_a_user_s_own(ours):
    assert {name for name in dir(ours) if "_" not in name} <= set(RELEASED.split())


def test_shared_arguments_take_their_places_and_yield_to_a_function_s_own():
    @described(a="Shared.", b="Shared.", c="Shared.", unused="Shared.")
    def f(a, b, c):
        """Do it.

        Args:
            b: Its own.

        Returns:
            Nothing much.
        """

    arguments = "Args:\n    a: Shared.\n    b: Its own.\n    c: Shared."
    assert f.__doc__ == f"Do it.\n\n{arguments}\n\nReturns:\n    Nothing much."


def test_a_notebook_shows_a_model_s_parameters():
    page = MODEL._repr_html_()
    for text in ("Law clayton", "[0, inf)", "fixed at 1.5", "tied to shape1", "see fit.model"):
        assert text in page
    assert repr(MODEL) == "Model(clayton / weibull; free: scale1, shape1, scale2)"


def test_a_fitted_model_shows_its_coefficients(regression):
    page = regression.model._repr_html_()
    assert "b1[adult]" in page and "see fit.model" not in page
