"""Results as files for ParaView and as matplotlib figures."""

from hdg_ocp.output.curves import plot_convergence, plot_trade_off
from hdg_ocp.output.plotting import plot
from hdg_ocp.output.writing import write

__all__ = ["plot", "plot_convergence", "plot_trade_off", "write"]
