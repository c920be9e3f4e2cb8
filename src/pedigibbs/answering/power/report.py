"""The `report.html` of `power`."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binomtest

from pedigibbs.answering.power.study import LEVEL, PowerStudy
from pedigibbs.answering.reports.figures import BLUE, INK, MUTED, ORANGE, panels
from pedigibbs.answering.reports.pages import page

_USUAL_AIM = 0.8
_BINS = 40


def render_power(study: PowerStudy) -> str:
    summary = study.summary
    enough = summary.loc[(summary["power"] >= _USUAL_AIM) & (summary["share"] > 0), "share"]
    return page(
        "power.html",
        title=f"Power to detect {study.info['effect']}",
        info=study.info,
        settings=study.info["config"]["power"],
        is_detected=study.p_value <= 1 - LEVEL,
        least_share=float(enough.min()) if len(enough) else None,
        rows=summary.to_dict("records"),
        figure=power_figure(study),
    )


def power_figure(study: PowerStudy) -> Figure:
    """The curve of power, and the real records' median among those of the null."""
    titles = ["Power", "The real records against the null"]
    figure, (curve, null) = panels(titles, columns=2, height=3.2, footer=0.3, left=0.7)
    summary, info = study.summary, study.info
    count = info["config"]["power"]["replicates"]
    tests = (binomtest(round(power * count), count) for power in summary["power"])
    low, high = np.transpose([test.proportion_ci(method="wilson") for test in tests])
    curve.fill_between(summary["share"], low, high, color=BLUE, alpha=0.15, linewidth=0)
    curve.plot(summary["share"], summary["power"], "o-", color=BLUE, markersize=4)
    curve.axhline(_USUAL_AIM, color=MUTED, linestyle="--", linewidth=1)
    curve.set_ylim(0, 1.03)
    curve.set_xlabel("True share of the variance", fontsize=9)
    curve.set_ylabel("Share of replicates that detect it", fontsize=9)

    medians = study.replicates.query("share == 0")["median"]
    null.hist(medians, _BINS, color=MUTED, label="without the term")
    null.axvline(info["threshold"], color=INK, linestyle="--", linewidth=1, label="95% of those")
    null.axvline(info["median"], color=ORANGE, linewidth=2, label="the real records")
    null.set_xlim(left=0)
    null.set_xlabel("Posterior median of the share", fontsize=9)
    null.legend(frameon=False, fontsize=8, loc="upper center")
    return figure
