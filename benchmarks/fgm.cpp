// The FGM modified Weibull likelihood for TMB. z: log rate, log shape and accel for each side; phi.
// Nothing branches on the data, so one tape serves every sample of a size.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(t);
  DATA_MATRIX(log_t);
  DATA_MATRIX(d);
  PARAMETER_VECTOR(z);
  DATA_UPDATE(t);
  DATA_UPDATE(log_t);
  DATA_UPDATE(d);
  Type total = 0, shape[2] = {exp(z(1)), exp(z(4))};
  for (int i = 0; i < t.rows(); i++) {
    Type bracket = z(6);
    for (int k = 0; k < 2; k++) {
      Type growth = z(3 * k + 2) * t(i, k);
      Type log_h = z(3 * k) + shape[k] * log_t(i, k) + growth, h = exp(log_h);
      total += d(i, k) * (log_h + log(shape[k] + growth) - log_t(i, k)) - h;
      bracket *= 1 - (1 + d(i, k)) * exp(-h);
    }
    total += log(1 + bracket);
  }
  return -total;
}
