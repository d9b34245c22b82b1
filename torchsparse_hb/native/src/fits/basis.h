// Least squares on a support that holds most columns, through its difference from a fixed basis.
//
// m columns B are a basis, and the other columns N are A_B T. A support drops the columns O of B
// and adds the columns J of N. The rest of B can fit any of its own coordinates, so all that is
// left is the block T_OJ, whose LU factors cost far less than a factor of the support.
//
// If the support is narrow, that block is tall, and the vectors that annihilate it give the
// residual. If it is wide, its transpose is tall, and they give the solution of least norm. Each is
// a projection, in the metric (A_B^T A_B)^-1 or I + T^T T. All is in double precision, which leaves
// digits to spare only for data in single precision.
//
// `Matrix::tableau` has those two metrics on its diagonal and T beside them, n x n with B first.
// Each column's place in it follows.
#pragma once

#include "../matrix/system.h"
#include "block.h"
#include "sheet.h"

namespace hb {

class BasisFit {
  static constexpr int L = Sheet::L;

 public:
  // `room` is the numbers in `memory`, which it shares with other routes.
  BasisFit(Arena& arena, const Call& call, const Team& team, void* memory, Index room)
      : call_(call),
        team_(team),
        m_(call.m),
        n_(call.tableaux ? call.n : 0),
        memory_(static_cast<double*>(memory)),
        room_(room),
        block_(arena, team, memory, n_),
        dropped_(arena, n_ + 3 * L),
        added_(arena, n_ + 3 * L),
        dense_(arena.take<double>(n_)),
        values_(arena.take<double>(n_ + 2 * L)),
        other_(arena.take<double>(n_ + 2 * L)) {}

  // The numbers that it wants for supports of up to `width` columns. It declines what needs more.
  static Index room_for(const Call& call, Index width) {
    const bool serves =
        call.tableaux && std::count(call.tableau_pays, call.tableau_pays + width + 1, 1);
    return serves ? 3 * call.m * call.m / 2 : 0;
  }

  bool fit(System<float>& system, Iterate<float>& x) {
    table_ = system.A.tableau;
    if (!system.has_coordinates) find_coordinates(system);
    compare_with_basis(x.columns);
    const bool is_wide = x.size() > m_;
    const List<int>&rows = is_wide ? added_ : dropped_, &columns = is_wide ? dropped_ : added_;
    const Index side = columns.size(), spare = rows.size() - side, height = rows.size() + 1;
    const Index for_block = Block<double>::bytes_for(spare) / Index(sizeof(double));
    const Index for_sheets =
        2 * Sheet::numbers_for(height, side) + Sheet::numbers_for(height, spare);
    if (for_block + for_sheets > room_) return false;
    double* memory = memory_ + for_block;
    const Sheet factors(memory, height, side);
    if (!factor(factors, rows, columns, is_wide ? system.coordinates : nullptr)) return false;
    if (spare && !factor_metric(factors.below(side), rows, side, memory)) return false;

    std::copy_n(system.coordinates, n_, dense_);
    is_wide ? solve_wide(factors.below(side), side) : solve_narrow(factors, side);
    subtract_rows(added_, values_, 0, m_);
    for (Index i = padding_; i < added_.size(); i++) dense_[added_[i]] = values_[i];
    for (Index i = 0; i < x.size(); i++) x.values[i] = float(dense_[place_of(x.columns[i])]);
    return true;
  }

 private:
  int place_of(Index column) const { return int(table_[n_ * n_ + column]); }
  double entry(Index i, Index j) const { return table_[i * n_ + j]; }

  // Those of y in the basis, and then T^T times them.
  void find_coordinates(System<float>& system) {
    std::copy_n(system.y, m_, other_);
    for (Index j = 0; j < n_; j++) {
      if (place_of(j) < m_) values_[place_of(j)] = dot(system.A.atom(j), other_, m_);
    }
    double* own = zeroed(system.coordinates, n_);
    add_rows<double>(own, own, m_, RowSet<double>(table_, n_), values_, m_, 1);
    add_rows<double>(own + m_, own + m_, n_ - m_, RowSet<double>(table_ + m_, n_), own, m_, 1);
    system.has_coordinates = true;
  }

  // Both lists start with as many unused slots as make the shorter one whole lines.
  void compare_with_basis(const List<int>& columns) {
    double* is_chosen = zeroed(dense_, n_);
    for (int j : columns) is_chosen[place_of(j)] = 1;
    const Index added = std::count(is_chosen + m_, is_chosen + n_, 1);
    const Index fewer = std::min(added, m_ - (columns.size() - added));
    padding_ = padded<double>(fewer) - fewer;
    for (List<int>* list : {&dropped_, &added_}) {
      list->resize(padding_);
      std::fill_n(list->begin(), list->capacity(), 0);
    }
    for (int place = 0; place < n_; place++) {
      if (place < m_ && !is_chosen[place]) dropped_.push_back(place);
      if (place >= m_ && is_chosen[place]) added_.push_back(place);
    }
  }

  // Leaves Y = L2 L1^-1 below the square, so that the rows of [-Y I] annihilate the block. One more
  // row, the `target`, becomes a combination of the square's rows that gives it.
  bool factor(const Sheet& factors, const List<int>& rows, const List<int>& columns,
              const double* target) {
    factors.gather(table_, n_, rows.begin(), columns.begin(), false);
    double* floor = other_;
    for (Index j = 0; j < columns.size(); j++) {
      factors.at(rows.size(), j) = target ? target[columns[j]] : 0;
      floor[j] =
          j < padding_ ? 0 : call_.thresholds.least_double_pivot * entry(columns[j], columns[j]);
    }
    for (Index unused = 0; unused < padding_; unused++) {
      for (Index i = 0; i <= rows.size(); i++) factors.at(i, unused) = 0;
      for (Index j = 0; j < columns.size(); j++) factors.at(unused, j) = j == unused;
    }
    if (!factors.factor(rows.begin(), rows.size(), floor, team_)) return false;
    factors.express_lower_rows();
    return true;
  }

  // Of [-Y I] M [-Y I]^T = M_22 - V Y^T - Y V^T, where V = M_21 - Y (the lower half of M_11).
  bool factor_metric(const Sheet& Y, const List<int>& rows, Index side, double* memory) {
    const Index spare = rows.size() - side, strips = side / L;
    const Sheet metric(memory, rows.size(), side), V = metric.below(side);
    const Sheet transposed(memory, side, spare), cross(memory, spare, spare);
    metric.gather(table_, n_, rows.begin(), rows.begin(), true);
    for (Index i = 0; i < side; i++) {
      metric.at(i, i) /= 2;
      for (Index j = i + 1; j % L; j++) metric.at(i, j) = 0;
      for (Index j = 0; j < padded<double>(spare); j++) transposed.at(i, j) = Y.at(j, i);
    }
    for (Index J = 0; J < strips; J++) V.subtract_product(J, J + 1, Y, metric, J, strips);
    cross.clear();
    cross.subtract_product(0, padded<double>(spare) / L, V, transposed, 0, strips);
    block_.fill(spare, [&](Index i, Index j) {
      return entry(rows[side + i], rows[side + j]) + cross.at(i, j) + cross.at(j, i);
    });
    return block_.factor() > call_.thresholds.least_double_pivot;
  }

  // values_ += W^T (W M W^T)^-1 W r, for W = [-Y I] and r the entries `rows` of `dense_`.
  void add_projection(const Sheet& Y, const List<int>& rows, Index side) {
    const Index spare = rows.size() - side;
    double* amounts = zeroed(other_, spare);
    for (Index i = 0; i < spare; i++) {
      amounts[i] = dense_[rows[side + i]];
      for (Index j = padding_; j < side; j++) amounts[i] -= Y.at(i, j) * dense_[rows[j]];
    }
    if (spare) block_.solve(amounts);
    for (Index i = 0; i < spare; i++) {
      values_[side + i] += amounts[i];
      for (Index j = padding_; j < side; j++) values_[j] -= Y.at(i, j) * amounts[i];
    }
  }

  // These two leave the values of the added columns in `values_`.
  void solve_narrow(const Sheet& factors, Index side) {
    zeroed(values_, dropped_.size());
    add_projection(factors.below(side), dropped_, side);
    subtract_rows(dropped_, values_, 0, m_);  // the residual; what is left can be fitted exactly
    for (Index i = 0; i < side; i++) values_[i] = i < padding_ ? 0 : dense_[dropped_[i]];
    factors.solve(values_);
  }

  void solve_wide(const Sheet& Y, Index side) {
    zeroed(values_, added_.size());
    for (Index j = padding_; j < side; j++) values_[j] = Y.at(added_.size() - side, j);
    subtract_rows(added_, values_, m_, n_);  // the slope of the norm at that one solution
    add_projection(Y, added_, side);
  }

  // From entries `first` to `last` of `dense_`.
  void subtract_rows(const List<int>& rows, const double* factors, Index first, Index last) {
    const RowSet<double> row(table_ + first, n_, rows.begin() + padding_);
    add_rows<double>(dense_ + first, dense_ + first, last - first, row, factors + padding_,
                     rows.size() - padding_, -1);
  }

  const Call& call_;
  const Team& team_;
  const Index m_, n_;
  double* const memory_;
  const Index room_;
  Block<double> block_;
  List<int> dropped_, added_;  // places in the tableau
  Index padding_ = 0;
  double *dense_, *values_, *other_;
  const double* table_ = nullptr;
};

}  // namespace hb
