"""What every stage stands on: loading the stack, ranks in step, timing, and compiling.

It takes UFL forms and C sources, and gives compiled code from a cache. It knows no mesh and no
equation. ``stack`` must load before DOLFINx does, so this file imports nothing.
"""
