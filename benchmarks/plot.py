"""The picture of the ratios to DAQP."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from tubegen.bench.tables import figure


def speed_ratios(panels: Mapping[str, Mapping[str, float]]) -> Figure:
    """`panels[title][workload]` is DAQP's time over tubegen's."""
    picture = Figure(figsize=(10, 3.6), layout="constrained")
    all_axes = picture.subplots(1, len(panels), sharex=True, sharey=True)
    for axes, (title, ratios) in zip(all_axes, panels.items(), strict=True):
        lengths = [ratio - 1 for ratio in ratios.values()]
        bars = axes.barh(list(ratios), lengths, 0.6, left=1, color="#1f5fa8", log=True)
        axes.bar_label(bars, [figure(ratio) for ratio in ratios.values()], padding=2, fontsize=8)
        axes.axvline(1, color="#d9822b")
        axes.set(title=title, xlabel="times as fast as DAQP")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.margins(x=0.15)
        axes.spines[["top", "right"]].set_visible(False)
    all_axes[0].invert_yaxis()
    return picture
