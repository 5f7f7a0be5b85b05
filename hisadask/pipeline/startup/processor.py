"""What the kernels are compiled for, and the warning for a processor on which the network crawls."""

from functools import cache

from llvmlite import binding
from numba.core.registry import cpu_target

from hisadask.errors import warn
from hisadask.note_kinds import NoteKind

ONE_FMA = """
declare float @llvm.fma.f32(float, float, float)
define float @probe(float %a, float %b, float %c) {
  %sum = call float @llvm.fma.f32(float %a, float %b, float %c)
  ret float %sum
}
"""


def processor() -> tuple[str, str, str]:
    """The platform, the processor's name and its features, as numba tells them to LLVM."""
    return cpu_target.target_context.codegen().magic_tuple()


@cache
def lacks_fma() -> bool:
    """Whether a fused multiply-add becomes a call of the C library's ``fmaf``, rather than one instruction."""
    triple, name, features = processor()
    machine = binding.Target.from_triple(triple).create_target_machine(cpu=name, features=features)
    return "fmaf" in machine.emit_assembly(binding.parse_assembly(ONE_FMA))


@cache
def warn_of_slow_network() -> None:
    """Say so, once in a process."""
    warn(
        NoteKind.SLOW_PROCESSOR,
        "A processor of this run has no fused multiply-add (FMA), so the network is over 20 times slower on it. "
        'The results are the same. The paper\'s method with rating.source = "none" does not use the network.',
    )
