"""The argon Couette case for SPARTA, whose binary BENCH_SPARTA names."""

import re
import subprocess
import tempfile
from pathlib import Path

SPECIES = "Ar 39.95 6.63e-26 0 0 0 0 0 1 0\n"
COLLISIONS = "Ar 4.11e-10 0.81 273.15 1.0\n"
# The one cell along y is a metre long, so that SPARTA handles no crossing there.
DECK = """
seed 1
dimension 2
boundary s p p
create_box 0 5e-4 0 1 -0.5 0.5
create_grid 50 1 1
global nrho 5e22 fnum {weight} particle/reorder {reorder}
species argon.species Ar
mixture gas Ar temp 300
surf_collide left diffuse 300 1 translate 0 -500 0
surf_collide right diffuse 300 1 translate 0 500 0
bound_modify xlo collide left
bound_modify xhi collide right
collide vss gas argon.vss
create_particles gas n {particles}
timestep 2.59e-9
{sampling}
run {steps}
"""
SAMPLING = """
compute flow grid all gas n u v w
compute heat thermal/grid all gas temp
compute stress pflux/grid all gas momxx momyy momzz momxy momyz momxz
compute flux eflux/grid all gas heatx heaty heatz
fix cells ave/grid all 10 {samples} {steps} c_flow[*] c_heat[*] c_stress[*] c_flux[*]
compute walls boundary gas press shy shz ke
fix walls ave/time 1 {steps} {steps} c_walls[*] mode vector
"""
REORDER = 50
"""Steps between sorts of the particles in memory: the fastest of 0, 10, 50 and 200."""


def run(binary: str, particles: int, steps: int, sampled: bool) -> tuple[float, float]:
    """The seconds in SPARTA's own time loop, and its collisions."""
    sampling = SAMPLING.format(steps=steps, samples=steps // 10) if sampled else ""
    deck = DECK.format(
        weight=5e22 * 5e-4 / particles,
        particles=particles,
        steps=steps,
        sampling=sampling,
        reorder=REORDER,
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "argon.species").write_text(SPECIES)
        Path(folder, "argon.vss").write_text(COLLISIONS)
        command = [str(Path(binary).resolve()), "-log", "none"]
        done = subprocess.run(command, input=deck, cwd=folder, capture_output=True, text=True)
    seconds = re.search(r"Loop time of (\S+)", done.stdout)
    collisions = re.search(r"Collide occurs\s*= (\d+)", done.stdout)
    if not (seconds and collisions):
        raise SystemExit(f"SPARTA failed:\n{done.stdout[-500:]}{done.stderr[-500:]}")
    return float(seconds[1]), float(collisions[1])
