// A rectangular matrix of doubles in strips, and its LU factors in the same place.
#pragma once

#include "../machine/arena.h"
#include "../machine/products.h"
#include "../machine/threads.h"

namespace hb {

// A view, whose rows and columns are padded to whole lines.
class Sheet {
 public:
  static constexpr int L = kLine<double>;

  static Index numbers_for(Index rows, Index columns) {
    return padded<double>(rows) * padded<double>(columns);
  }

  // It takes its numbers from `memory`, which moves on past them.
  Sheet(double*& memory, Index rows, Index columns)
      : entries_(memory),
        stride_(padded<double>(rows) * L),
        rows_(padded<double>(rows)),
        strips_(padded<double>(columns) / L) {
    memory += numbers_for(rows, columns);
  }

  double& at(Index i, Index j) const { return line(i, j / L)[j % L]; }
  double* line(Index i, Index J) const { return entries_ + J * stride_ + i * L; }
  void clear() const { std::fill_n(entries_, stride_ * strips_, 0.0); }

  // Its rows from `first` on, which must start a line.
  Sheet below(Index first) const {
    Sheet lower = *this;
    lower.entries_ += first * L, lower.rows_ -= first;
    return lower;
  }

  // table[rows[i]][columns[j]], both lists padded. If `is_lower`, no strip past the diagonal.
  void gather(const double* table, Index stride, const int* rows, const int* columns,
              bool is_lower) const {
    for (Index i = 0; i < rows_; i += kRowsAtOnce) {
      const Index strips = is_lower ? std::min(i / L + 1, strips_) : strips_;
      gather_lines(table, stride, rows + i, columns, 0, strips,
                   [&](Index J) { return line(i, J); });
    }
  }

  // Strips `first` to `last` lose left * right, summed over the inner strips `from` to `to`.
  void subtract_product(Index first, Index last, const Sheet& left, const Sheet& right, Index from,
                        Index to, Index rows = kAll) const {
    for (Index group = first; group < last && from < to; group += kGroup) {
      const Index end = std::min(group + kGroup, last);
      for (Index i = 0; i < std::min(rows, rows_); i += R) {
        Index J = group;
        for (; J + kAbreast <= end; J += kAbreast)
          subtract_tile<kAbreast>(i, J, left, right, from, to);
        for (; J < end; J++) subtract_tile<1>(i, J, left, right, from, to);
      }
    }
  }

  // LU with the largest pivot among the first `candidates` rows, whose `labels` follow their rows.
  // False if the square of a pivot is not above `floor` for its column.
  bool factor(int* labels, Index candidates, const double* floor, const Team& team) const {
    for (Index first = 0; first < strips_; first += kGroup) {
      if (team.cancelled()) return false;
      const Index last = std::min(first + kGroup, strips_);
      catch_up(first, last, 0);
      for (Index J = first; J < last; J++) {
        catch_up(J, J + 1, first);
        for (Index j = J * L; j < (J + 1) * L; j++) {
          if (!pivot(j, labels, candidates, floor[j])) return false;
        }
      }
    }
    return true;
  }

  // After `factor`, with L = [L1; L2] and L1 square: puts L2 L1^-1 in the place of L2.
  void express_lower_rows() const {
    const Sheet lower = below(strips_ * L);
    for (Index J = strips_; J-- > 0;) {
      lower.subtract_product(J, J + 1, lower, *this, J + 1, strips_);
      for (Index i = 0; i < lower.rows_; i++) {
        double* own = lower.line(i, J);
        HB_UNROLL for (int l = L - 1; l > 0; l--) {
          HB_UNROLL for (int j = 0; j < l; j++) own[j] -= own[l] * line(J * L + l, J)[j];
        }
      }
    }
  }

  // After `factor`: overwrites b with (L1 U)^-1 b.
  void solve(double* b) const {
    const Index side = strips_ * L;
    for (Index J = 0; J < strips_; J++) {
      for (Index i = J * L; i < (J + 1) * L; i++) {
        for (Index j = J * L; j < i; j++) b[i] -= at(i, j) * b[j];
      }
      for (Index i = (J + 1) * L; i < side; i++) b[i] -= short_dot(line(i, J), b + J * L, L);
    }
    for (Index J = strips_; J-- > 0;) {
      for (Index i = (J + 1) * L; i-- > J * L;) {
        for (Index j = i + 1; j < (J + 1) * L; j++) b[i] -= at(i, j) * b[j];
        b[i] /= at(i, i);
      }
      for (Index i = 0; i < J * L; i++) b[i] -= short_dot(line(i, J), b + J * L, L);
    }
  }

 private:
  static constexpr Index kAll = std::numeric_limits<Index>::max();
  static constexpr int R = kTileRows;

  template <int W>
  HB_INLINE void subtract_tile(Index i, Index J, const Sheet& left, const Sheet& right, Index from,
                               Index to) const {
    constexpr int kWidth = W * kParts, kStep = kLanes<double>;
    Vector<double> sums[R][kWidth] = {}, row[kWidth];
    for (Index inner = from; inner < to; inner++) {
      const double *factors = left.line(i, inner), *lines = right.line(inner * L, J);
      const double* later = left.line(i, std::min(inner + 2, to - 1));  // too far for the hardware
      _Pragma("GCC unroll 2") for (int l = 0; l < L; l++) {
        __builtin_prefetch(later + l % R * L);
        HB_UNROLL for (int p = 0; p < kWidth; p++) {
          row[p] = load(lines + p / kParts * right.stride_ + l * L + p % kParts * kStep);
        }
        HB_UNROLL for (int r = 0; r < R; r++) {
          HB_UNROLL for (int p = 0; p < kWidth; p++) sums[r][p] += factors[r * L + l] * row[p];
        }
      }
    }
    HB_UNROLL for (int r = 0; r < R; r++) {
      HB_UNROLL for (int p = 0; p < kWidth; p++) {
        double* place = line(i + r, J + p / kParts) + p % kParts * kStep;
        store(place, load(place) - sums[r][p]);
      }
    }
  }

  // Strips `first` to `last` undergo the eliminations of the strips from `from` up to them.
  void catch_up(Index first, Index last, Index from) const {
    for (Index I = from; I < first; I++) {
      const Sheet rows = below(I * L);
      rows.subtract_product(first, last, rows, *this, from, I, L);
      for (Index J = first; J < last; J++) {
        for (int r = 1; r < L; r++) {
          for (int l = 0; l < r; l++)
            subtract_line(rows.line(r, J), rows.line(r, I)[l], rows.line(l, J));
        }
      }
    }
    below(first * L).subtract_product(first, last, below(first * L), *this, from, first);
  }

  // Eliminates column j within its own strip.
  bool pivot(Index j, int* labels, Index candidates, double floor) const {
    Index best = j;
    double largest = 0;
    for (Index i = j; i < candidates; i++) {
      if (std::abs(at(i, j)) > largest) largest = std::abs(at(best = i, j));
    }
    if (!(largest * largest > floor)) return false;
    std::swap(labels[j], labels[best]);
    for (Index J = 0; best != j && J < strips_; J++)
      std::swap_ranges(line(j, J), line(j, J) + L, line(best, J));
    const double inverse = 1 / at(j, j);
    double rest[L] = {};
    for (Index later = j % L + 1; later < L; later++) rest[later] = line(j, j / L)[later];
    for (Index i = j + 1; i < rows_; i++) {
      const double multiplier = at(i, j) * inverse;
      subtract_line(line(i, j / L), multiplier, rest);
      at(i, j) = multiplier;
    }
    return true;
  }

  static HB_INLINE void subtract_line(double* from, double factor, const double* other) {
    HB_UNROLL for (int at = 0; at < L; at += kLanes<double>) {
      store(from + at, load(from + at) - factor * load(other + at));
    }
  }

  double* entries_;
  Index stride_, rows_, strips_;
};

}  // namespace hb
