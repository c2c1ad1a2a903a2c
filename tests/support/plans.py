"""Runs a plan on bytes in one process, and builds the broken plans that the auditor must catch."""

import os
from dataclasses import replace

import numpy as np

from reknit_coding.algebra import kernel
from reknit_coding.protocols.plan import Keys, Piece, Share, Step


def run(plan, shares, width):
    """Return each target's rebuilt share. `width` must be a multiple of the plan's lanes."""
    width //= plan.lanes
    values, rebuilt = {}, {}
    for step in plan.steps:
        for source in step.inputs:
            if isinstance(source, Keys):
                values.setdefault(source, os.urandom(source.rows * width))
        blocks = [shares[step.node] if isinstance(i, Share) else values[i] for i in step.inputs]
        results = kernel.multiply(step.matrix, blocks, width, [o.rows for o in step.outputs])
        for output, block in zip(step.outputs, results, strict=True):
            if isinstance(output, Share):
                rebuilt[step.node] = block
            else:
                values[output] = block
    return rebuilt


def with_shared_keys(plan):
    """Every helper draws the same keys."""

    def relabel(source):
        return replace(source, label="shared") if isinstance(source, Keys) else source

    steps = [replace(step, inputs=tuple(map(relabel, step.inputs))) for step in plan.steps]
    return replace(plan, steps=tuple(steps))


def without_helper(plan, helper):
    """Receivers go ahead without this helper's pieces."""

    def drop(step):
        gone = [isinstance(i, Piece) and (i.round, i.sender) == (1, helper) for i in step.inputs]
        columns = ~np.repeat(gone, [source.rows for source in step.inputs])
        kept = tuple(i for i, dropped in zip(step.inputs, gone, strict=True) if not dropped)
        return Step(step.node, kept, step.matrix[:, columns], step.outputs)

    return replace(plan, steps=tuple(map(drop, plan.steps)))


def with_one_key_fewer(plan):
    """Each helper leaves its last key out of the sharing."""

    def weaken(step):
        if not any(isinstance(source, Keys) for source in step.inputs):
            return step
        matrix = step.matrix.copy()
        matrix[:, -1] = 0
        return replace(step, matrix=matrix)

    return replace(plan, steps=tuple(map(weaken, plan.steps)))
