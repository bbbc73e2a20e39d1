"""The figures of a report, as images that can run nothing and fetch nothing."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from polyrelax.host.quiet import quiet_warnings
from polyrelax.model.arrays import Floats
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.text import escaped, printable
from polyrelax.presolve.bounds import feasible_box
from polyrelax.run.algebraic_judge import AlgebraicJudge

_POINT, _BOUND, _SHADE = "#c2410c", "#1d4ed8", "#d4d4d8"
_GRID = 240
_PATTERN_CELLS = 200
_NAMED = 16


def _label(name: str) -> str:
    return printable(name)[:40].replace("$", r"\$")


def _axes(width: float = 6.4, height: float = 3.4) -> Any:
    axes = Figure((width, height), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _image(axes: Any, caption: str) -> str:
    buffer = io.BytesIO()
    # A name may have letters that the font lacks.
    with quiet_warnings():
        axes.figure.savefig(buffer, format="png", dpi=170, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    text = escaped(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def progress(history: Sequence[tuple[float, float | None, float | None]], seconds: float) -> str:
    times, values, bounds = np.array([*history, (seconds, *history[-1][1:])], float).T
    axes = _axes()
    for series, label, colour in ((values, "best value", _POINT), (bounds, "bound", _BOUND)):
        changes = np.flatnonzero(np.diff(series, prepend=np.nan) != 0).tolist()
        axes.step(
            times,
            series,
            where="post",
            label=label,
            color=colour,
            marker="o",
            markersize=3,
            markevery=changes[:40],
        )
    if len(ends := np.array([values[-1], bounds[-1]])[np.isfinite([values[-1], bounds[-1]])]):
        # The first bounds are often so far off that they would flatten the rest.
        apart = np.abs(np.concatenate([values, bounds]) - ends.mean())
        reach = max(min(1.1 * np.nanmax(apart), 0.5 * max(abs(ends.mean()), 1.0)), 2 * np.ptp(ends), 1e-6)
        axes.set_ylim(ends.mean() - reach, ends.mean() + reach)
    axes.set(xlabel="seconds", ylabel="objective")
    axes.legend(frameon=False)
    return _image(axes, "The best value and the bound over time, around their final values.")


def sparsity(numeric: NumericProblem) -> str:
    """Larger models are shown by groups of neighbouring variables."""
    cells = min(numeric.size, _PATTERN_CELLS)
    shares = np.zeros((cells, cells))
    rows, columns = (part * cells // numeric.size for part in numeric.hessian_pattern)
    shares[rows, columns] = shares[columns, rows] = 1
    height = min(numeric.row_count, _PATTERN_CELLS)
    occurs = np.zeros((height, cells))
    occurs[
        numeric.jacobian_pattern.rows * height // numeric.row_count,
        numeric.jacobian_pattern.columns * cells // numeric.size,
    ] = 1
    left, right = Figure((6.4, 3.2), layout="constrained").subplots(1, 2)
    span = 0.5, numeric.size + 0.5
    for axes, image, extent, title, label in (
        (left, shares, (*span, *span[::-1]), "variables in one product", "variable"),
        (
            right,
            occurs,
            (*span, numeric.row_count - 0.5, -0.5),
            "variables in each row",
            "constraint; 0 is the objective",
        ),
    ):
        axes.imshow(
            image, cmap="Blues", vmin=0, vmax=1.3, extent=extent, aspect="auto", interpolation="nearest"
        )
        axes.set(title=title, xlabel="variable", ylabel=label)
        axes.locator_params(integer=True, min_n_ticks=1)
    if numeric.size <= _NAMED and numeric.row_count <= _NAMED:
        problem = numeric.problem
        labels = ["objective", *map(problem.constraint_label, range(numeric.row_count - 1))]
        for axis, first, names in (
            (left.xaxis, 1, problem.names),
            (left.yaxis, 1, problem.names),
            (right.xaxis, 1, problem.names),
            (right.yaxis, 0, labels),
        ):
            places = first + np.arange(len(names))
            axis.set_ticks(places, [_label(name[:16]) for name in names], fontsize=8)
            axis.set_ticks(places[1:] - 0.5, minor=True)
            axis.set_tick_params(
                which="both", length=0, rotation=90 * (axis.axis_name == "x" and len(names) > 3)
            )
            axis.grid(which="minor", color="white", linewidth=1.5)
            axis.set_label_text("")
    return _image(left, "The sparsity pattern.")


def _window(numeric: NumericProblem, points: Floats) -> Box:
    """The feasible box with a margin; where it is endless or vast, the surroundings of the minimizers."""
    box = feasible_box(numeric) or numeric.box
    anchors = points if len(points) else box.clip(np.zeros(numeric.size))[None, :]
    reach = np.maximum(np.maximum(np.ptp(anchors, axis=0), np.abs(anchors).max(axis=0)), 1.0) * 1.2
    near = Box(anchors.min(axis=0) - reach, anchors.max(axis=0) + reach)
    is_vast = box.width > 20 * near.width
    lower = np.where(is_vast, np.maximum(box.lower, near.lower), box.lower)
    upper = np.where(is_vast, np.minimum(box.upper, near.upper), box.upper)
    margin = np.where(upper - lower > 1e-6 * reach, 0.08 * (upper - lower), reach)
    return Box(lower - margin, upper + margin)


def _sampled(numeric: NumericProblem, grids: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Each row's values on the grid, and by how much each point misses the inequalities and bounds."""
    values = np.zeros((numeric.row_count, *grids[0].shape))
    for row, polynomial in enumerate(numeric.problem.polynomials()):
        for monomial, coefficient in polynomial.terms.items():
            values[row] += float(coefficient) * np.prod([grids[variable] for variable in monomial], axis=0)
    limited = [(own, *ends) for own, *ends in zip(values, *numeric.sides, strict=True) if ends[0] < ends[1]]
    limited += zip(grids, *numeric.box, strict=True)
    return values, np.max([np.maximum(lower - own, own - upper) for own, lower, upper in limited], axis=0)


def landscape(numeric: NumericProblem, points: Floats) -> str:
    """For one or two variables."""
    names, algebraic = list(map(_label, numeric.problem.own_names)), numeric.problem.algebraic
    size, heights = len(names), [numeric.values(point)[0] for point in points]
    window = _window(numeric, points).take(slice(size))
    steps = _GRID // 3 if algebraic and size == 2 else _GRID
    grids = np.meshgrid(*(np.linspace(low, high, steps) for low, high in zip(*window, strict=True)))
    if algebraic is None:
        values, misses = _sampled(numeric, grids)
    else:
        numeric = (stated := AlgebraicJudge(algebraic)).numeric
        samples = np.array([stated.values(own) for own in np.stack(grids, -1).reshape(-1, size)])
        values, misses = _sampled(numeric, list(samples.T.reshape(-1, *grids[0].shape)))
        misses = np.where(np.isnan(misses), 1.0, misses)
    axes, marks = (
        _axes(6.4, 4.6 if size == 2 else 3.4),
        {"color": _POINT, "zorder": 5, "edgecolors": "white"},
    )
    if size == 1:
        axes.plot(grids[0], values[0], color=_BOUND)
        axes.fill_between(grids[0], 0, 1, misses > 0, color=_SHADE, transform=axes.get_xaxis_transform())
        axes.scatter(points[:, 0], heights, 90, **marks)
        axes.set(xlabel=names[0], ylabel="objective")
    else:
        shown = values[0][misses <= 0] if (misses <= 0).sum() > _GRID else values[0]
        shown = shown[np.isfinite(shown)]
        if len(shown) and len(levels := np.unique(np.quantile(shown, np.linspace(0, 1, 13)))) > 1:
            by_rank = BoundaryNorm(levels, 256, extend="both")
            filled = axes.contourf(
                *grids, values[0], levels, cmap="Blues_r", norm=by_rank, extend="both", alpha=0.85
            )
            axes.figure.colorbar(filled, label="objective", format="%.3g")
        if (misses > 0).any():
            axes.contourf(*grids, np.maximum(misses, -1e9), [0, np.inf], colors=[_SHADE], alpha=0.9)
        for row in np.flatnonzero(numeric.sides.lower == numeric.sides.upper).tolist():
            if (values[row] < numeric.sides.lower[row]).any() and (
                values[row] > numeric.sides.lower[row]
            ).any():
                axes.contour(
                    *grids, values[row], [numeric.sides.lower[row]], colors="black", linestyles="solid"
                )
        axes.scatter(points[:, 0], points[:, 1], 110, **marks)
        axes.set(xlabel=names[0], ylabel=names[1])
    caption = "The objective, with the best points in orange. Grey is infeasible"
    caption += ", and a black curve is an equation" * bool(
        (numeric.sides.lower == numeric.sides.upper).any() and size == 2
    )
    return _image(
        axes, caption + "; discrete variables are drawn as continuous" * bool(numeric.discrete.any()) + "."
    )


def bound_against_time(comparison: Mapping[str, Any]) -> str:
    axes = _axes(6.4, 4.0)
    bounded = [entry for entry in comparison["relaxations"] if entry["bound"] is not None]
    # One very weak bound would flatten the rest.
    distances = [abs(entry["bound"] - (comparison["objective"] or 0)) for entry in bounded]
    reach = 10 * np.median(distances) + 1e-3 * abs(comparison["objective"] or np.inf) if bounded else 0
    for entry, distance, marker in zip(bounded, distances, "osD^v<>PXph*", strict=False):
        label = entry["relaxation"] + " (off the scale)" * bool(distance > reach)
        bound = entry["bound"] if distance <= reach else np.nan
        axes.scatter(max(entry["seconds"], 1e-4), bound, 55, marker=marker, label=label)
    if comparison["objective"] is not None:
        axes.axhline(comparison["objective"], color="black", linewidth=1, linestyle="--", label="best value")
    axes.set(xlabel="seconds", ylabel="bound", xscale="log" if bounded else "linear")
    if bounded:
        axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return _image(
        axes, "Each relaxation's bound against its time. The closer to the dashed line, the stronger."
    )
