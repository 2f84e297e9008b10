"""One PTX instruction as a C++ statement. `instructions.h` has those that are more than an operator."""

import re

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_SPECIAL_REGISTERS = {f"%{name}.x": f"m.{name}" for name in ("tid", "ntid", "ctaid", "nctaid")}
_SPECIAL_REGISTERS["%dynamic_smem_size"] = "m.dynamic_smem_size"
_MMA = re.compile(r"mma\.sync\.aligned\.(m8n8k16|m16n8k16)\.row\.col\.s32\.s8\.s8\.s32")


class Instruction:
    def __init__(self, text, site, symbols, registers):
        """The registers that it names are added to `registers`."""
        self.text, self.site, self.symbols, self.registers = text, site, symbols, registers
        self.negated, self.guard, self.opcode, operands = re.fullmatch(r"(?:@(!?)(\S+) )?(\S+) ?(.*)", text).groups()
        self.operands = re.findall(r"\{[^}]*\}|[^,\s][^,]*", operands)
        self.name, *suffixes = self.opcode.split(".")
        self.types = [_cpp_type(suffix) for suffix in suffixes if re.fullmatch(r"[usbf]\d+|pred", suffix)]
        self.type = self.types[-1] if self.types else None
        self.modifiers = {suffix for suffix in suffixes if not re.fullmatch(r"[usbf]\d+|pred|ftz", suffix)}
        self.flushes = "ftz" in suffixes

    def in_cpp(self):
        code = getattr(self, f"_{self.name}", self._arithmetic)()
        return f"if ({self.negated}(bool){self.bits(self.guard)}) {{ {code} }}" if self.guard else code

    def allow(self, *modifiers, only_if=True):
        if not (only_if and self.modifiers <= set(modifiers)):
            raise NotImplementedError(f"The stand-in does not know: {self.text}")

    def bits(self, operand):
        if operand in _SPECIAL_REGISTERS:
            return _SPECIAL_REGISTERS[operand]
        if operand in self.symbols:
            return f"{self.symbols[operand]}ull"
        if re.fullmatch(r"%[a-z]+\d+|_", operand):
            self.registers.add(register := "unused" if operand == "_" else "r_" + operand[1:])
            return register
        number = int(operand[2:], 16) if operand[:2] in ("0f", "0d") else int(operand.rstrip("U"), 0)
        return f"{number % 2**64}ull"

    def vector(self, place):
        return [self.bits(part.strip()) for part in self.operands[place].strip("{}").split(",")]

    def get(self, place, kind=None):
        return self.flushed(f"as<{kind or self.type}>({self.bits(self.operands[place])})", kind or self.type)

    def put(self, expression, kind=None):
        value = self.flushed(f"({kind or self.type})({expression})", kind or self.type)
        return f"{self.bits(self.operands[0])} = raw({value});"

    def flushed(self, value, kind):
        return f"flushed({value})" if self.flushes and kind == "f32" else value

    def pointer(self, place, count, access):
        base, _, offset = self.operands[place].strip("[]").partition("+")
        address = f"{self.bits(base)} + ({offset or 0})"
        if "param" in self.modifiers:
            return f"({self.type}*)(m.parameters + {address})"
        if "shared" in self.modifiers:
            address = f"SHARED_WINDOW + (u32)({address})"
        return f"({self.type}*)m.memory({address}, {count} * sizeof({self.type}), {access})"

    def _ld(self):
        self.allow("param", "global", "shared", "nc", "v2", "v4")
        targets = self.vector(0)
        loads = " ".join(f"{target} = raw(at[{i}]);" for i, target in enumerate(targets))
        return f"{{ auto at = {self.pointer(1, len(targets), 'READ')}; {loads} }}"

    def _st(self):
        self.allow("global", "shared", "v2", "v4")
        sources = self.vector(1)
        stores = " ".join(f"at[{i}] = as<{self.type}>({source});" for i, source in enumerate(sources))
        return f"{{ auto at = {self.pointer(0, len(sources), 'WRITE')}; {stores} }}"

    def _atom(self):
        self.allow("global", "shared", "add", only_if=self.type in ("u32", "s32"))
        return (
            f"{{ auto at = {self.pointer(1, 1, 'ATOMIC')}; auto old = *at; *at += {self.get(2)}; {self.put('old')} }}"
        )

    def _bra(self):
        self.allow("uni")
        return f"goto {self.operands[0].replace('$', '')};"

    def _ret(self):
        return "return;"

    def _bar(self):
        self.allow("sync", only_if=self.operands == ["0"])
        return f"m.barrier({self.site});"

    _barrier = _bar

    def _mov(self):
        targets, sources = self.vector(0), self.vector(1)
        if len(targets) == len(sources) == 1:
            return self.put(self.get(1))
        self.allow(only_if=self.type == "u64" and len(targets) + len(sources) == 3)
        if len(sources) == 2:
            return self.put(f"(u32){sources[0]} | {sources[1]} << 32")
        return f"{targets[0]} = (u32){sources[0]}; {targets[1]} = {sources[0]} >> 32;"

    def _cvta(self):
        self.allow("to", "global", "shared")
        window = "" if "global" in self.modifiers else f" {'-' if 'to' in self.modifiers else '+'} SHARED_WINDOW"
        return self.put(self.get(1) + window)

    def _cvt(self):
        if self.types == ["s32", "f32"]:
            self.allow("rni")
            return self.put(f"nearest_s32({self.get(1)})", "s32")
        if self.types == ["f32", "f32"]:
            self.allow("rni", only_if="rni" in self.modifiers)
            return self.put(f"__builtin_rintf({self.get(1)})")
        self.allow("rn")
        return self.put(self.get(1), self.types[0])

    def _setp(self):
        """Comparisons with a NaN are false, unless their name ends in u."""
        self.allow(*_COMPARISONS, *(name + "u" for name in _COMPARISONS), "nan", only_if=len(self.operands) == 3)
        (test,), a, b = self.modifiers, self.get(1), self.get(2)
        unordered = f"({a} != {a} || {b} != {b})" if self.type[0] == "f" else "false"
        if test == "nan":
            return self.put(unordered, "bool")
        return self.put(f"{unordered} ? {int(len(test) == 3)} : {a} {_COMPARISONS[test[:2]]} {b}", "bool")

    def _shfl(self):
        self.allow("sync", "bfly")
        target, _, in_range = self.operands[0].partition("|")
        given = ", ".join(self.get(place) for place in range(1, 5))
        return f"{self.bits(target)} = shuffle_butterfly(m, {self.site}, {given}, {self.bits(in_range or '_')});"

    def _mma(self):
        known = _MMA.fullmatch(self.opcode)
        self.allow(*self.modifiers, only_if=known)
        return f"mma_{known[1]}(m, {self.site}, {', '.join(part for i in range(4) for part in self.vector(i))});"

    def _arithmetic(self):
        name, kind, get = self.name, self.type, self.get
        if name in ("mul", "mad") and self.modifiers & {"wide", "hi"}:
            wide = {"32": kind[0] + "64", "16": kind[0] + "32", "64": ("unsigned " * (kind[0] == "u")) + "__int128"}
            product = f"({wide[kind[1:]]}){get(1)} * {get(2)}"
            kind, product = (
                (kind, f"({product} >> {kind[1:]})") if "hi" in self.modifiers else (wide[kind[1:]], product)
            )
            return self.put(product + (f" + {get(3, kind)}" if name == "mad" else ""), kind)
        self.allow("rn", "lo")
        if name in _OPERATORS:
            return self.put(f"{get(1)} {_OPERATORS[name]} {get(2)}")
        single = "f" * (kind == "f32")
        expressions = {
            "mad": lambda: f"{get(1)} * {get(2)} + {get(3)}",
            "fma": lambda: f"__builtin_fma{single}({get(1)}, {get(2)}, {get(3)})",
            "sqrt": lambda: f"__builtin_sqrt{single}({get(1)})",
            "rcp": lambda: f"1 / {get(1)}",
            "neg": lambda: f"-{get(1)}",
            "abs": lambda: f"__builtin_fabs{single}({get(1)})" if kind[0] == "f" else f"ptx_max({get(1)}, -{get(1)})",
            "not": lambda: f"{'!' if kind == 'bool' else '~'}{get(1)}",
            "selp": lambda: f"{get(3, 'bool')} ? {get(1)} : {get(2)}",
            "min": lambda: f"ptx_min({get(1)}, {get(2)})",
            "max": lambda: f"ptx_max({get(1)}, {get(2)})",
            "shl": lambda: f"ptx_shl({get(1)}, {get(2, 'u32')})",
            "shr": lambda: f"ptx_shr({get(1)}, {get(2, 'u32')})",
            "bfe": lambda: f"ptx_bfe({get(1)}, {get(2, 'u32')}, {get(3, 'u32')})",
            "bfi": lambda: f"ptx_bfi({get(1)}, {get(2)}, {get(3, 'u32')}, {get(4, 'u32')})",
            "prmt": lambda: f"ptx_prmt({get(1)}, {get(2)}, {get(3)})",
            "dp4a": lambda: f"ptx_dp4a({get(1)}, {get(2)}, {get(3)})",
        }
        self.allow("rn", "lo", only_if=name in expressions and (name != "dp4a" or self.types == ["s32", "s32"]))
        return self.put(expressions[name]())


def _cpp_type(suffix):
    return "bool" if suffix == "pred" else suffix.replace("b", "u")
