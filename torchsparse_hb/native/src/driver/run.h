// One problem from its start to its answer, by the rules of solvers/backends/tensor/judge.py.
#pragma once

#include "../algorithms/method.h"

namespace hb {

template <class T, class Method> class Run {
  static constexpr T kUsualEnergy = 1e6;   // and its inverse: between them, y needs no scaling
  static constexpr T kLeastAlpha = 1e-20;  // steps are taken in multiples of alpha

 public:
  Run(Arena& arena, const Call& call, const Sizes& most, Matrix<T>& A)
      : system(arena, call, A),
        x(arena, most, call),
        call_(call),
        method_(arena, call, most),
        previous_(arena, most.slots),
        kept_(arena, most, call),
        kept_fit_(arena, call.fit ? most.slots : 0),
        signatures_(arena.take<uint64_t>(call.thresholds.longest_cycle)) {}

  // Reads y, and scales it by a power of two so that its squares are safe.
  void load(Index problem) {
    const Index m = call_.m, height = system.A.at.height, size = call_.channels * height;
    T* y = zeroed(system.y, size);
    for (Index l = 0; l < call_.channels; l++) {
      for (Index i = 0; i < m; i++) y[l * height + i] = call_.y.at<T>(problem, l * m + i);
    }
    scale_ = 1;
    system.energy = dot(y, y, size);
    if (!(system.energy > 1 / kUsualEnergy && system.energy < kUsualEnergy)) {
      T peak = 0;
      for (Index i = 0; i < size; i++) peak = std::max(peak, std::abs(y[i]));
      if (peak > 0 && peak < kInfinity<T>) {
        scale_ = std::ldexp(T(1), std::ilogb(std::max(peak, std::numeric_limits<T>::min())));
      }
      for (Index i = 0; i < size; i++) y[i] /= scale_;
      system.energy = dot(y, y, size);
    }
    problem_ = problem;
    system.has_coordinates = false;
  }

  // Judges the starting point. This and `advance` return whether the problem goes on.
  bool begin(Tools<T>& tools) {
    const T size = std::sqrt(system.energy);
    k = call_.k[problem_];
    iterations_ = 0;
    goal_ = std::max(T(call_.tol) * size, T(call_.atol / scale_));
    if (!read_start(call_.x0, previous_) || !read_start(call_.x1, x)) return finish(declined);
    const Index units = tools.model.complete(x);
    x.changed();
    x.energy = x.size() ? -1 : system.energy;
    const T first_norm = system.residual_norm(x);
    ceiling_ = T(call_.thresholds.divergence) * std::max(size, first_norm);
    // A start with more than k nonzeros is no answer, and none beats 0 for y = 0.
    keep(x, first_norm);
    if (units > k || size == 0) keep_zero(size);
    if (!(size < kInfinity<T> && first_norm < kInfinity<T>)) return finish(non_finite);
    if (kept_norm_ <= goal_) return finish(converged);
    if (k == 0) return finish(fixed_point);
    const T alpha = parameter(call_.alpha, 1);
    if (alpha < kLeastAlpha) return finish(declined);
    if (call_.truth) truth_energy_ = energy_of_truth();
    method_.start(tools, {previous_, alpha, parameter(call_.beta, 0)}, system, x);
    return true;
  }

  bool advance(Tools<T>& tools, T* gradient) {
    if (!method_.step(tools, system, k, gradient, x)) return finish(declined);
    const std::optional<uint64_t> signature = method_.signature;
    const T norm = system.residual_norm(x);
    // Later reasons take precedence.
    Status status = iterations_ + 1 >= call_.iteration_limit ? max_iter : running;
    if (signature) {
      const Index longest = call_.thresholds.longest_cycle, known = std::min(iterations_, longest);
      if (std::count(signatures_, signatures_ + known, *signature)) status = cycle;
      if (known && signatures_[(iterations_ - 1) % longest] == *signature) status = fixed_point;
      signatures_[iterations_ % longest] = *signature;
    }
    const bool goes_on = is_short(method_) && (iterations_ < k || norm < last_norm_);
    if (++iterations_ >= k && !signature && !goes_on) status = fixed_point;
    last_norm_ = norm;
    const bool recovered = call_.truth && is_near_truth();
    if (recovered) status = stopped;
    if (norm <= goal_) status = converged;
    if (!(norm < ceiling_)) status = diverged;
    const bool takes_last = call_.keeps_last || !signature;
    if (takes_last ? status != running : recovered || norm <= kept_norm_) keep(x, norm);
    return status == running || finish(status);
  }

  System<T> system;
  Iterate<T> x;
  Index k = 0;

 private:
  T parameter(const void* values, T otherwise) const {
    return values ? static_cast<const T*>(values)[problem_] : otherwise;
  }

  // False if it is not finite, or has grown since the caller counted its nonzeros.
  bool read_start(const Vectors& starts, Sparse<T>& start) const {
    start.resize(0);
    for (Index l = 0; starts.numbers && l < call_.channels; l++) {
      for (Index j = 0; j < call_.n; j++) {
        const T value = starts.at<T>(problem_, l * call_.n + j);
        if (value == 0) continue;
        if (!std::isfinite(value) || start.size() == call_.start_size) return false;
        if (system.A.weights[j] == 0 || (call_.nonnegative && value < 0)) continue;
        start.columns.push_back(int(l * system.A.at.width + j));
        start.values.push_back(value / scale_ / system.A.weights[j]);
      }
    }
    return true;
  }

  T unscaled(const Sparse<T>& vector, Index slot) const {
    const Index entry = vector.columns[slot], width = system.A.at.width;
    return vector.values[slot] * system.A.weights[entry < width ? entry : entry % width] * scale_;
  }

  // In the caller's x, whose channels are not padded.
  Index place(const Sparse<T>& vector, Index slot) const {
    const Index entry = vector.columns[slot], width = system.A.at.width;
    return entry < width ? entry : entry / width * call_.n + entry % width;
  }

  Index length() const { return call_.channels * call_.n; }
  const T* truth() const { return static_cast<const T*>(call_.truth) + problem_ * length(); }

  double energy_of_truth() const {
    double energy = 0;
    for (Index j = 0; j < length(); j++) energy += double(truth()[j]) * truth()[j];
    return energy;
  }

  bool is_near_truth() const {
    double error = truth_energy_;
    for (Index j = 0; j < x.size(); j++) {
      const double found = unscaled(x, j);
      error += found * (found - 2.0 * truth()[place(x, j)]);
    }
    return error <= call_.truth_tol * call_.truth_tol * truth_energy_;
  }

  void keep(const Iterate<T>& iterate, T norm) {
    const Sparse<T>& own = iterate;
    kept_.assign(own);
    if (call_.fit) kept_fit_.assign(iterations_ ? last_fit(method_, own) : own);
    kept_norm_ = norm;
    kept_norm_is_exact_ = iterate.has_residual || iterate.size() == 0;
  }

  void keep_zero(T norm) {
    kept_.resize(0);
    kept_fit_.resize(0);
    kept_norm_ = norm;
    kept_norm_is_exact_ = true;
  }

  // Whether the caller's scale leaves the answer in range, and with all its digits.
  bool is_representable() const {
    for (Index j = 0; j < kept_.size(); j++) {
      const T value = unscaled(kept_, j);
      const bool matters = std::abs(kept_.values[j]) > kEps<T> * std::sqrt(system.energy);
      if (!std::isnormal(value) && (matters || !std::isfinite(value))) return false;
    }
    return true;
  }

  bool finish(Status status) {
    if (status != declined && status != non_finite && !is_representable()) status = declined;
    call_.status[problem_] = status;
    if (status == declined || status == non_finite) return false;
    if (!kept_norm_is_exact_) {
      kept_.changed();
      kept_norm_ = system.residual_norm(kept_);
    }
    call_.iterations[problem_] = iterations_;
    static_cast<T*>(call_.residual_norm)[problem_] = kept_norm_ * scale_;
    T* values = static_cast<T*>(call_.x) + problem_ * call_.width;
    for (Index j = 0; j < kept_.size(); j++) {
      values[call_.columns ? j : place(kept_, j)] = unscaled(kept_, j);
      if (call_.columns) call_.columns[problem_ * call_.width + j] = place(kept_, j);
    }
    for (Index j = 0; j < kept_fit_.size(); j++) {
      static_cast<T*>(call_.fit)[problem_ * length() + place(kept_fit_, j)] =
          unscaled(kept_fit_, j);
    }
    return false;
  }

  const Call& call_;
  Method method_;
  Sparse<T> previous_;
  Iterate<T> kept_;
  Sparse<T> kept_fit_;
  uint64_t* signatures_;  // of recent states, in a ring
  Index problem_ = 0, iterations_ = 0;
  T scale_ = 1, goal_ = 0, ceiling_ = 0, kept_norm_ = 0, last_norm_ = 0;
  bool kept_norm_is_exact_ = true;
  double truth_energy_ = 0;
};

}  // namespace hb
