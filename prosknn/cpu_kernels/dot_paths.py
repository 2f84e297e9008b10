"""The int8 dot product of a tile on each instruction set. All give the same integers."""

from typing import Protocol

from prosknn.cpu_kernels.codes import QUERY_LIMIT
from prosknn.cpu_kernels.target import FEATURES, PATH
from prosknn.cpu_kernels.vector_ir import F32, I8, I16, I32, Emitter, Pointer, Value

_BIAS = QUERY_LIMIT + 1


class DotPath(Protocol):
    lanes: int  # rows in a vector
    vectors: int  # vectors in a step
    group_sizes: tuple[int, ...]  # queries in a step; the sums of the largest group fill most of the registers
    query_bytes: int  # per dimension

    def query_form(self, codes: Value) -> Value:
        """A vector of int32 codes in the form that `add` reads."""

    def begin(self, emit: Emitter, half_sums: Value) -> Value:
        """The sums at a segment's start, which cancel the queries' bias."""

    def add(self, emit: Emitter, total: Value, rows: Value, query: Pointer) -> Value:
        """Add the products of one word."""

    def end(self, emit: Emitter, total: Value) -> Value:
        """A segment's dot products as int32."""


class Avx2:
    lanes, vectors, query_bytes = 8, 2, 1
    group_sizes: tuple[int, ...] = (1, 2, 4, 6)
    _pmaddubsw, _pmaddwd = "llvm.x86.avx2.pmadd.ub.sw", "llvm.x86.avx2.pmadd.wd"

    def query_form(self, codes: Value) -> Value:
        return (codes + _BIAS).to(I8)

    def begin(self, emit: Emitter, half_sums: Value) -> Value:
        return half_sums.view(I16) * -_BIAS

    def add(self, emit: Emitter, total: Value, rows: Value, query: Pointer) -> Value:
        word = query.view(I32).load().spread(self.lanes).view(I8)
        return total + self.byte_products(emit, word, rows.view(I8))

    def end(self, emit: Emitter, total: Value) -> Value:
        return emit.instruction(self._pmaddwd, I32, self.lanes, total, emit.constant(I16, 1, 2 * self.lanes))

    def byte_products(self, emit: Emitter, unsigned: Value, signed: Value) -> Value:
        return emit.instruction(self._pmaddubsw, I16, 2 * self.lanes, unsigned, signed)


class Avx512(Avx2):
    lanes = 16
    group_sizes: tuple[int, ...] = (1, 2, 4, 6, 9, 12)
    _pmaddubsw, _pmaddwd = "llvm.x86.avx512.pmaddubs.w.512", "llvm.x86.avx512.pmaddw.d.512"


class Vnni(Avx512):
    def begin(self, emit: Emitter, half_sums: Value) -> Value:
        return ((half_sums << 16 >> 16) + (half_sums >> 16)) * -_BIAS

    def add(self, emit: Emitter, total: Value, rows: Value, query: Pointer) -> Value:
        return self.vpdpbusd(emit, total, query.view(I32).load().spread(self.lanes).view(I8), rows.view(I8))

    def end(self, emit: Emitter, total: Value) -> Value:
        return total

    def vpdpbusd(self, emit: Emitter, total: Value, unsigned: Value, signed: Value) -> Value:
        return emit.instruction("llvm.x86.avx512.vpdpbusd.512", I32, 16, total, unsigned, signed)


class Portable:
    """Plain float32 vectors, which LLVM lowers to NEON or SSE. The sums are whole numbers below 2^24, so exact."""

    lanes, vectors, query_bytes = 8, 2 if "neon" in FEATURES else 1, 4
    group_sizes = Avx2.group_sizes

    def query_form(self, codes: Value) -> Value:
        return codes.to(F32)

    def begin(self, emit: Emitter, half_sums: Value) -> Value:
        return emit.constant(F32, 0, self.lanes)

    def add(self, emit: Emitter, total: Value, rows: Value, query: Pointer) -> Value:
        for byte in range(4):
            codes = (rows << (24 - 8 * byte) >> 24).to(F32)
            total = codes.multiply_add((query.view(F32) + byte).load(), total)
        return total

    def end(self, emit: Emitter, total: Value) -> Value:
        return total.to(I32)


_PATHS: dict[str, DotPath] = {"vnni": Vnni(), "avx512": Avx512(), "avx2": Avx2(), "portable": Portable()}
DOT = _PATHS[PATH]
