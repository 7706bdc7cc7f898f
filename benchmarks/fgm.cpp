// The FGM modified Weibull likelihood for TMB. z: log rate, log shape and accel for each side; phi.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(t);
  DATA_MATRIX(d);
  PARAMETER_VECTOR(z);
  Type total = 0, shape[2] = {exp(z(1)), exp(z(4))};
  for (int i = 0; i < t.rows(); i++) {
    Type bracket = z(6);
    for (int k = 0; k < 2; k++) {
      Type growth = z(3 * k + 2) * t(i, k), log_t = log(t(i, k));
      Type log_h = z(3 * k) + shape[k] * log_t + growth, h = exp(log_h);
      if (d(i, k) > 0) total += log_h + log(shape[k] + growth) - log_t;
      total -= h;
      bracket *= 1 - (1 + d(i, k)) * exp(-h);
    }
    total += log(1 + bracket);
  }
  return -total;
}
