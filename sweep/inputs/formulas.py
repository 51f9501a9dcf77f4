"""Derived parameters such as `0.8 / K`. A formula is parsed and walked, never run as code."""

import ast
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep.errors import InputError, shown
from queuesweep.inputs import limits
from queuesweep.inputs.sources import WHOLE, Block, Source, aligned

_OPERATIONS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_ALLOWED = "a formula can hold numbers, names of parameters and axes, + - * / // % ** and brackets"


class Formula:
    def __init__(self, name: str, text: str) -> None:
        self.label = f"{name} = {shown(text)}"
        if len(text) > limits.FORMULA_LENGTH:
            raise self.refusal(f"a formula can have {limits.FORMULA_LENGTH} characters")
        too_deep = self.refusal(f"a formula can nest {limits.FORMULA_DEPTH} deep")
        if np.cumsum([0, *((c == "(") - (c == ")") for c in text)]).max() > limits.FORMULA_DEPTH:
            raise too_deep
        try:
            with warnings.catch_warnings(action="ignore"):
                self.tree = ast.parse(" ".join(text.split()), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.refusal(_ALLOWED) from None
        self.names: list[str] = []
        pending = [(self.tree, 0)]
        while pending:
            node, depth = pending.pop()
            if depth > limits.FORMULA_DEPTH:
                raise too_deep
            if isinstance(node, ast.Name):
                self.names += [] if node.id == "inf" else [node.id]
            elif not (isinstance(node, ast.Constant) and type(node.value) in (int, float)):
                pending += [(operand, depth + 1) for operand in reversed(self._operands(node))]

    def refusal(self, reason: str) -> InputError:
        return InputError(f"{self.label} is not allowed: {reason}")

    def _operands(self, node: ast.expr) -> list[ast.expr]:
        if not isinstance(node, ast.BinOp | ast.UnaryOp) or type(node.op) not in _OPERATIONS:
            raise self.refusal(_ALLOWED)
        return [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]

    def evaluate(self, value_of: Callable[[str], Any], node: ast.expr | None = None) -> Any:
        node = node or self.tree
        if isinstance(node, ast.Constant):
            return float(str(node.value))
        if isinstance(node, ast.Name):
            return math.inf if node.id == "inf" else value_of(node.id)
        assert isinstance(node, ast.BinOp | ast.UnaryOp)
        operands = [self.evaluate(value_of, operand) for operand in self._operands(node)]
        if isinstance(node.op, ast.Pow) and np.any(np.abs(operands[1]) > limits.FORMULA_EXPONENT):
            raise self.refusal(f"an exponent can be at most {limits.FORMULA_EXPONENT}")
        try:
            with np.errstate(divide="raise", over="raise", invalid="raise", under="ignore"):
                return _OPERATIONS[type(node.op)](*operands)
        except FloatingPointError as error:
            raise self.refusal(f"it has no finite value ({error})") from None


class Derived(Source):
    def __init__(self, formula: Formula, inputs: dict[str, Source]) -> None:
        self.formula, self.inputs = formula, inputs
        self.sizes = {dim: size for source in inputs.values() for dim, size in source.sizes.items()}

    def read(self, block: Block = WHOLE) -> NDArray[Any]:
        # Each input is read once, so that formulas built on formulas cannot multiply the work.
        return self._read(block, {})

    def _read(self, block: Block, known: dict[str, NDArray[Any]]) -> NDArray[Any]:
        def value_of(name: str) -> NDArray[Any]:
            source = self.inputs[name]
            if name not in known:
                known[name] = (
                    source._read(block, known)
                    if isinstance(source, Derived)
                    else source.read(block)
                )
            return aligned(known[name].astype(np.float64, copy=False), source.dims, self.dims)

        return np.asarray(self.formula.evaluate(value_of), dtype=np.float64)
