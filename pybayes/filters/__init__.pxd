from pybayes.filters.base cimport Filter
from pybayes.filters.gaussian cimport GaussianFilter
from pybayes.filters.kalman cimport KalmanFilter
from pybayes.filters.marginalized cimport MarginalizedParticleFilter
from pybayes.filters.particle cimport ParticleFilter
from pybayes.filters.square_root cimport SquareRootKalmanFilter
