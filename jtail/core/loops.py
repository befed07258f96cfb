"""Loops of many short steps."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jtail.core import compiled

# What XLA can put in one native loop. It cannot sort there, or call a library.
_NATIVE = re.compile(
    r"(reduce_)?(sum|max|min|and|or)|add(_any)?|sub|mul|div|neg|abs|sign|square|r?sqrt|exp|expm1"
    r"|log|log1p|(integer_)?pow|sin|cos|round|floor|ceil|clamp|eq|ne|[lg][te]|not|xor|is_finite"
    r"|select_n|shift_\w+|(bitcast_convert|convert_element)_type|broadcast_in_dim|reshape|squeeze"
    r"|(dynamic_)?slice|gather|iota|copy|stop_gradient|jit|scan|custom_jvp_call"
)


def scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any) -> Any:
    """`lax.scan`, compiled on a CPU as one native loop if its step is plain arithmetic.

    Otherwise XLA dispatches each operation of each step, which can cost ten times the
    arithmetic. It marks its own tiny loops with these attributes; they affect speed alone.
    """
    if not compiled.on_cpu():
        return jax.lax.scan(step, start, inputs)
    loop = jax.jit(functools.partial(jax.lax.scan, step))
    operations = set(re.findall(r"\] = ([\w-]+)", str(loop.trace(start, inputs).jaxpr)))
    found = loop(start, inputs)
    if not operations or not all(map(_NATIVE.fullmatch, operations)):
        return found
    return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
