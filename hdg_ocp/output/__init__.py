"""Results as files for ParaView, as saved solutions, and as matplotlib figures."""

from hdg_ocp.output.curves import plot_convergence, plot_trade_off
from hdg_ocp.output.history import plot_history
from hdg_ocp.output.plotting import plot
from hdg_ocp.output.saving import load, save
from hdg_ocp.output.writing import write

__all__ = ["load", "plot", "plot_convergence", "plot_history", "plot_trade_off", "save", "write"]
