"""Figures that suit the problem. They use no display and none of pyplot's state."""

from dto.results.plots.animation import animate, animate_solution
from dto.results.plots.comparison import plot_comparison
from dto.results.plots.layout import save_figure
from dto.results.plots.solution import plot_field, plot_solution

__all__ = [
    "animate",
    "animate_solution",
    "plot_comparison",
    "plot_field",
    "plot_solution",
    "save_figure",
]
