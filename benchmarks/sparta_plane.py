"""The cavity and the cylinder for SPARTA, in kacjax's units of L, c0, n0 and p0."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kacjax.dsmc import Plane

BOLTZMANN, DENSITY = 1.380649e-23, 1e20
"""At 1 K, a mass of 2 k makes c0 one metre a second."""
PRESSURE = DENSITY * BOLTZMANN
DECK = """
seed {seed}
dimension 2
boundary {boundary} {boundary} p
create_box 0 {size[0]} 0 {size[1]} -0.5 0.5
create_grid {cells[0]} {cells[1]} 1
global nrho {density} fnum {weight} particle/reorder {reorder} surfmax 1000 splitmax 100
species gas.species X
mixture gas X temp 1 vstream {stream} 0 0
surf_collide still diffuse 1 1
{boundaries}
collide vss gas gas.vss
create_particles gas n 0
timestep {dt}
run {burn_in}
{fields}
{drag}
stats {block}
run {steps}
"""
FIELDS = """
compute flow grid all gas n u v w
compute heat thermal/grid all gas temp
compute stress pflux/grid all gas momxx momyy momzz momxy momyz momxz
compute flux eflux/grid all gas heatx heaty heatz
fix cells ave/grid all 10 {samples} {steps} c_flow[*] c_heat[*] c_stress[*] c_flux[*]
"""
CAVITY = """
surf_collide lid diffuse 1 1 translate {speed} 0 0
bound_modify xlo xhi ylo collide still
bound_modify yhi collide lid
"""
LID_STRESS = """
compute walls boundary gas shx press ke
fix walls ave/time 1 {block} {block} c_walls[*] mode vector
stats_style step np f_walls[4][1]
"""
CYLINDER = """
read_surf body.surf
surf_modify all collide still
fix in emit/face gas xlo xhi ylo yhi
"""
FORCE = """
compute body surf all gas fx fy press ke
fix body ave/surf all 1 {block} {block} c_body[*]
compute force reduce sum f_body[1]
stats_style step np c_force
"""


class Grid(NamedTuple):
    """The resolution of a run, under the names that kacjax gives it."""

    cells: tuple[int, int]
    particles: int
    dt: float


class Outcome(NamedTuple):
    """What SPARTA reports of the steps after the burn-in."""

    seconds: float
    """In its own time loop."""
    collisions: float
    particles: float
    """The mean number at the ends of the blocks."""
    drag: np.ndarray
    """In each block of steps: the stress that holds back the lid, or the force on the body."""


def run(
    binary: str,
    plane: Plane,
    grid: Grid,
    steps: int,
    *,
    burn_in: int = 0,
    blocks: int = 1,
    fields: bool = True,
    reorder: int = 50,
    seed: int = 1,
) -> Outcome:
    """Run a cavity or a diffuse cylinder. ``fields`` samples 13 moments every tenth step."""
    block, body = steps // blocks, plane.bodies[0].vertices if plane.bodies else None
    if burn_in % (steps if fields else block):
        raise ValueError("the burn-in must be a multiple of each average's length")
    area = plane.size[0] * plane.size[1] - (0 if body is None else _area(body))
    deck = DECK.format(
        **grid._asdict(),
        seed=seed,
        size=plane.size,
        density=DENSITY,
        weight=DENSITY * area / grid.particles,
        reorder=reorder,
        boundary="s" if body is None else "o",
        stream=0 if body is None else plane.left.velocity[0],
        boundaries=CAVITY.format(speed=plane.top.velocity) if body is None else CYLINDER,
        fields=FIELDS.format(steps=steps, samples=steps // 10) if fields else "",
        drag=(LID_STRESS if body is None else FORCE).format(block=block),
        burn_in=burn_in,
        block=block,
        steps=steps,
    )
    diameter = plane.gas.diameter / DENSITY**0.5
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "gas.species").write_text(f"X 1 {2 * BOLTZMANN} 0 0 0 0 0 1 0\n")
        Path(folder, "gas.vss").write_text(f"X {diameter} 0.5 1 1\n")
        if body is not None:
            Path(folder, "body.surf").write_text(_surface_file(body))
        command = [str(Path(binary).resolve()), "-log", "none"]
        done = subprocess.run(command, input=deck, cwd=folder, capture_output=True, text=True)
    report = done.stdout.rpartition("Step Np")[2]
    seconds = re.search(r"Loop time of (\S+)", report)
    collisions = re.search(r"Collide occurs\s*= (\d+)", report)
    if done.returncode or not (seconds and collisions):
        raise SystemExit(f"SPARTA failed:\n{done.stdout[-500:]}{done.stderr[-500:]}")
    _, particles, drag = np.loadtxt(report[: seconds.start()].splitlines()[2:], ndmin=2).T
    drag = (-drag if body is None else drag) / PRESSURE
    return Outcome(float(seconds[1]), float(collisions[1]), float(particles.mean()), drag)


def _area(vertices: np.ndarray) -> float:
    x, y = vertices.T
    return abs(np.sum(x * np.roll(y, -1) - np.roll(x, -1) * y)) / 2


def _surface_file(counter_clockwise: np.ndarray) -> str:
    """SPARTA has the gas on the left of each line, so the points go clockwise."""
    count = len(counter_clockwise)
    points = (f"{n} {x:.17g} {y:.17g}" for n, (x, y) in enumerate(counter_clockwise[::-1], 1))
    lines = (f"{n} {n} {n % count + 1}" for n in range(1, count + 1))
    head = ["A body", "", f"{count} points", f"{count} lines"]
    return "\n".join([*head, "", "Points", "", *points, "", "Lines", "", *lines, ""])
