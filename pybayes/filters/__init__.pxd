from pybayes.filters.base cimport Filter
from pybayes.filters.gaussian cimport GaussianFilter
from pybayes.filters.kalman cimport KalmanFilter
from pybayes.filters.square_root cimport SquareRootKalmanFilter
