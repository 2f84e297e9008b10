"""PTX modules to C++. Anything unknown raises, so no instruction is skipped or guessed at."""

import re

from tests.gpu_kernels.standin.instructions import Instruction


def translate(ptx):
    """The source of a library that exports a `Kernel` under the name of each entry."""
    ptx = re.sub(r"//.*", "", ptx)
    entries = re.findall(r"\.entry (\w+)\((.*?)\)[^{]*\{(.*?)\n\}\s*(?=\Z|\.visible|\.entry)", ptx, re.S)
    kernels = [_kernel(ptx, name, parameters, body) for name, parameters, body in entries]
    return "\n".join(['#include "instructions.h"', *kernels])


def statements(body):
    """Labels and instructions, without declarations or the braces of scopes."""
    for statement in re.findall(r"[$\w]+:|[@.\w][^;]*;", body):
        if not statement.startswith((".reg", ".pragma", ".shared")):
            yield " ".join(statement.rstrip(";").split())


def _kernel(ptx, name, parameters, body):
    symbols, layout = _lay_out_parameters(parameters)
    shared, shared_bytes = _lay_out_shared(ptx, body)
    registers, lines = {"unused"}, []
    for site, statement in enumerate(statements(body)):
        if statement.endswith(":"):
            lines.append(statement.replace("$", "") + ";")
        else:
            lines.append(Instruction(statement, site, symbols | shared, registers).in_cpp())
    return "\n".join(
        [
            f"static void run_{name}(const Machine& m) {{",
            f"u64 {', '.join(sorted(registers))};",
            *lines,
            "}",
            f'extern "C" const Kernel {name} = {{"{name}", run_{name}, {shared_bytes}, {len(layout)},',
            "{" + ", ".join(f"{{{offset}, {size}}}" for offset, size in layout) + "}};",
        ]
    )


def _lay_out_parameters(declarations):
    offsets, layout, end = {}, [], 0
    for declaration in filter(str.strip, declarations.split(",")):
        bits, name, count = re.search(r"\.[usbf](\d+) .*?(\w+)(?:\[(\d+)\])?\s*$", declaration).groups()
        offsets[name], size = end, int(bits) // 8 * int(count or 1)
        layout.append((end, size))
        end += -(-size // 8) * 8
    return offsets, layout


def _lay_out_shared(ptx, body):
    """Arrays of no size, whose memory the launch gives, all start after the others."""
    declared = re.findall(r"\.shared \.align \d+ \.[usbf](\d+) ([$\w]+)(?:\[(\d*)\])?;", ptx)
    dynamic = re.findall(r"\.extern \.shared .* ([$\w]+)\[\];", ptx)
    offsets, end = {}, 0
    for bits, name, count in declared:
        if name in body and name not in dynamic:
            offsets[name] = end
            end += (int(bits) // 8 * int(count or 1) + 15) // 16 * 16
    return offsets | dict.fromkeys(dynamic, end), end
