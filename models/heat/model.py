"""Heat conduction in a square plate of unknown diffusivity k, on DOLFINx.

u_t = k ∇²u + f on [-2, 2]², with u = 0 on the edge. Dividing by k gives the weak form
∫ u_t v / k + ∇u·∇v = ∫ f v / k. Linear elements and Crank-Nicolson steps are of second order.
"""

import contextlib
import functools
import os
import random
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import cholesky_banded, lapack

# Each process solves alone, so its MPI needs no network.
os.environ.setdefault("UCX_TLS", "self")

try:
    with contextlib.suppress(ModuleNotFoundError):
        import dolfinx_solver  # noqa: F401  The wheel loads its MPI here; conda has no such module.
    import dolfinx
    import ufl
    from mpi4py import MPI
except ModuleNotFoundError as error:
    raise ImportError(
        f"The heat example needs DOLFINx ({error}). On Linux x86-64 with Python 3.12 or newer, run "
        '`pip install "smud-ray[heat]"`. Elsewhere, run '
        "`conda install -c conda-forge fenics-dolfinx` and install smud-ray in that environment."
    ) from error

Array = NDArray[np.float64]

EDGE = 2.0  # the plate is [-EDGE, EDGE]²
CELLS = 50  # along each side
STEP = 0.01  # seconds, at most
SENSORS = 500
MODES, DEVIATION, LENGTH = 10, 0.2, 0.1  # of the Karhunen-Loève expansion of log k


def advance(
    params: dict[str, Any], state: Array | None, t0: float, times: Array
) -> tuple[dict[str, Array], Array]:
    """Run from t0 to times[-1]. The state is the temperature at the nodes."""
    plate, modes, sensors = _setup()
    x, y = plate.nodes.T

    def source(t: float) -> Array:
        return np.asarray(10 * np.sin(6 * np.pi * t) * x + 10 * np.cos(4 * np.pi * t) * y)

    start = np.exp(-5 * (x**2 + y**2)) if state is None else state
    fields = plate.solve(np.exp(modes @ params["xi"]), source, start, t0, times)
    return {"temperature": (sensors @ fields.T).T}, fields[-1].copy()


def sensor_positions() -> Array:
    """(SENSORS, 2). Python promises this random sequence for every version and machine."""
    stream = random.Random(0)
    return np.array([[EDGE * (2 * stream.random() - 1) for _ in range(2)] for _ in range(SENSORS)])


def field_modes(points: Array) -> Array:
    """(m, MODES) each mode at the (m, 2) points, times the root of its eigenvalue.

    The square's eigenvalues come in equal pairs, whose vectors a solver may mix at will. But its
    modes are products of a line's modes, and those are unique once their signs are fixed.
    """
    count = 200
    width = 2 * EDGE / count
    line = -EDGE + width * (np.arange(count) + 0.5)

    def correlation(x: Array) -> Array:
        return np.exp(-((x[:, None] - line) ** 2) / (2 * LENGTH**2))

    values, vectors = np.linalg.eigh(correlation(line))
    values, vectors = values[::-1][:MODES], vectors[:, ::-1][:, :MODES]
    vectors = vectors * np.sign(vectors[0])  # each starts out positive at the left edge
    along_x, along_y = (correlation(x) @ vectors / np.sqrt(values) for x in points.T)
    order = np.argsort(-np.outer(values, values).ravel(), kind="stable")[:MODES]
    return np.asarray(DEVIATION * along_x[:, order // MODES] * along_y[:, order % MODES])


class Plate:
    """The mesh, and all that is the same for every member.

    Nodes are numbered row by row, whatever order DOLFINx gives them. That makes the matrices
    narrow bands, and lets any machine take up a saved state.
    """

    def __init__(self, cells: int) -> None:
        corners = [np.full(2, -EDGE), np.full(2, EDGE)]
        self.mesh = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, corners, [cells, cells])
        self.space = dolfinx.fem.functionspace(self.mesh, ("Lagrange", 1))
        places = self.space.tabulate_dof_coordinates()[:, :2]
        self.dofs = np.lexsort(places.round(9).T)
        self.nodes: Array = places[self.dofs]
        self.inside = np.flatnonzero(np.abs(self.nodes).max(axis=1) < EDGE - 1e-9)

        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.inverse_k = dolfinx.fem.Function(self.space)
        self.mass_form, stiffness_form = _compile(
            [self.inverse_k * u * v * ufl.dx, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx]
        )
        self.mass = dolfinx.fem.create_matrix(self.mass_form)
        self.stiffness = _band(self._rows(dolfinx.fem.assemble_matrix(stiffness_form)), self.inside)

    def solve(
        self, k: Array, source: Callable[[float], Array], start: Array, t0: float, times: Array
    ) -> Array:
        """(T, nodes) temperatures at `times`. `k`, `start` and `source(t)` are at the nodes."""
        self.inverse_k.x.array[self.dofs] = 1 / k
        self.mass.set_value(0.0)
        mass = self._rows(dolfinx.fem.assemble_matrix(self.mass, self.mass_form))
        mass_band = _band(mass, self.inside)

        @functools.cache
        def factor(dt: float) -> Array:
            return np.asarray(cholesky_banded(mass_band + dt / 2 * self.stiffness, lower=True))

        u, fields = np.zeros(len(start)), np.empty((len(times), len(start)))
        u[self.inside] = start[self.inside]
        for row, (first, last) in enumerate(zip([t0, *times[:-1]], times, strict=True)):
            count = max(1, int(np.ceil((last - first) / STEP - 1e-9)))
            # Steps that differ only by rounding share one factorisation.
            dt = float(f"{(last - first) / count:.12g}")
            for step in range(count):
                load = mass @ (u + dt / 2 * source(first + (step + 0.5) * dt))
                middle, _ = lapack.dpbtrs(factor(dt), load, lower=True)
                u[self.inside] = 2 * middle - u[self.inside]
            fields[row] = u
        return fields

    def probe(self, points: Array) -> Any:
        """The sparse (m, nodes) matrix that reads a field at the (m, 2) points."""
        geometry, places = dolfinx.geometry, np.pad(points, ((0, 0), (0, 1)))
        near = geometry.compute_collisions_points(geometry.bb_tree(self.mesh, 2), places)
        hits = geometry.compute_colliding_cells(self.mesh, near, places)
        cells = hits.array[hits.offsets[:-1]]
        corners = np.argsort(self.dofs)[self.space.dofmap.list[cells]]
        # A linear element's basis functions are the barycentric coordinates of its corners.
        triangles = np.dstack([self.nodes[corners], np.ones(corners.shape)]).swapaxes(1, 2)
        shares = np.linalg.solve(
            triangles, np.column_stack([points, np.ones(len(points))])[..., None]
        )
        starts, shape = np.arange(0, corners.size + 1, 3), (len(points), len(self.nodes))
        return sparse.csr_array((shares.ravel(), corners.ravel(), starts), shape)

    def _rows(self, matrix: Any) -> Any:
        """The equations of the inner nodes, in our numbering."""
        return matrix.to_scipy()[self.dofs[self.inside]][:, self.dofs]


def _band(rows: Any, inside: NDArray[np.intp]) -> Array:
    """The lower band of the inner nodes' matrix, as LAPACK stores it."""
    lower = sparse.tril(rows[:, inside], format="coo")
    band = np.zeros(((lower.row - lower.col).max() + 1, len(inside)), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    return band


def _compile(forms: list[Any]) -> Any:
    """Compile on a machine's first use, and load from its disk cache ever after.

    FFCx marks a compile in progress with a file. After a kill that file would make every later
    process wait and fail. A lock dies with its holder, so under it such a file is known as stale.
    The file systems of clusters often have no locks. There, each process compiles for itself.
    """
    cache = dolfinx.jit.get_options()["cache_dir"] / "smud-heat"
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "lock").open("w") as lock:
        if not _acquire(lock):
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as own:
                return dolfinx.fem.form(forms, jit_options={"cache_dir": Path(own)})
        for source in cache.glob("*.c"):
            if not Path(f"{source}.cached").exists():
                for stale in cache.glob(f"{source.stem}.*"):
                    stale.unlink()
        return dolfinx.fem.form(forms, jit_options={"cache_dir": cache})


def _acquire(lock: IO[str]) -> bool:
    """Wait for a lock on the file, which lasts until it is closed. False if there are no locks."""
    try:
        import fcntl

        fcntl.flock(lock, fcntl.LOCK_EX)
    except (ImportError, OSError):
        return False
    return True


@functools.cache
def _setup() -> tuple[Plate, Array, Any]:
    """Once in each process: the plate, the modes at its nodes, and the sensors' matrix."""
    plate = Plate(CELLS)
    return plate, field_modes(plate.nodes), plate.probe(sensor_positions())
