"""Max-min beamforming: maximise `min_k |g_k^H w|^2` over unit vectors `w`."""

from airfl_lightning.wireless.beamforming.beamformer import SOLVERS, Beam, max_min_beamformer
from airfl_lightning.wireless.beamforming.dc import DC
from airfl_lightning.wireless.beamforming.eigen import Eigen
from airfl_lightning.wireless.beamforming.exact import Exact
from airfl_lightning.wireless.beamforming.random import Random
from airfl_lightning.wireless.beamforming.sca import SCA
from airfl_lightning.wireless.beamforming.sdr import SDR
from airfl_lightning.wireless.beamforming.solver import Solution, Solver
from airfl_lightning.wireless.beamforming.surface import SurfaceBeam, max_min_surface

__all__ = [
    "DC",
    "SCA",
    "SDR",
    "SOLVERS",
    "Beam",
    "Eigen",
    "Exact",
    "Random",
    "Solution",
    "Solver",
    "SurfaceBeam",
    "max_min_beamformer",
    "max_min_surface",
]
