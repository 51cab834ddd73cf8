from pybayes.filters.bank cimport KalmanBank
from pybayes.filters.base cimport Filter
from pybayes.filters.ensemble cimport EnsembleKalmanFilter, EnsemblePdf
from pybayes.filters.extended cimport ExtendedKalmanFilter
from pybayes.filters.fixed_lag cimport FixedLagSmoother
from pybayes.filters.gaussian cimport GaussianFilter
from pybayes.filters.imm cimport IMMFilter
from pybayes.filters.kalman cimport KalmanFilter
from pybayes.filters.marginalized cimport MarginalizedParticleFilter
from pybayes.filters.particle cimport ParticleFilter
from pybayes.filters.square_root cimport SquareRootKalmanFilter
from pybayes.filters.unscented cimport UnscentedKalmanFilter
