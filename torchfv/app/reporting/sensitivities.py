"""The table that says which parameter matters most."""

import math

from torchfv.app.reporting.results import ASKED, GROUPS, Result
from torchfv.app.reporting.tables import MAX_ROWS, aligned, scaled, show_interval


def sensitivity_table(result: Result) -> list[str]:
    """Return the lines that give each figure's derivatives and elasticities, the largest first."""
    rows = []
    for figure, slopes in _figures_asked(result).items():
        group, _, name = figure.partition(".")
        interval = result[group][name] if name else result[group]
        value = interval["value"]
        if None in interval.values():  # The derivatives of a rough figure are rough too.
            slopes = {key: slope | {"low": None, "high": None} for key, slope in slopes.items()}
        scales = {key: result["parameters"][key] / value if value else math.nan for key in slopes}
        elasticities = {key: scaled(slopes[key], scales[key]) for key in slopes}
        ranked = sorted(slopes, key=lambda key: -abs(elasticities[key]["value"] or 0))
        label = f"{GROUPS[group]} {name}" if name else "cost rate"
        for key in ranked[:MAX_ROWS]:
            rows.append(
                [label, key, *(show_interval(of[key], bounds=False) for of in (slopes, elasticities))]
            )
    header = ["sensitivity of", "to", "derivative", "% for 1% more"]
    return ["", aligned([header, *rows]), ""] if rows else []


def _figures_asked(result: Result) -> dict[str, Result]:
    """The sensitivities of the cost, the measures and the targets, or failing those of the rest."""
    figures = {
        figure: slopes
        for figure, slopes in result.get("sensitivities", {}).items()
        if figure != "cost_rate" or result["has_costs"]
    }
    asked = {name: item for name, item in figures.items() if name.partition(".")[0] in ("cost_rate", *ASKED)}
    return dict(list((asked or figures).items())[:MAX_ROWS])
