// Least squares on a support that holds most of the columns, through its difference from a basis.
//
// Fix m columns B as a basis, write the other columns N as A_N = A_B T, and write y = A_B c. A
// support drops the columns O of B and adds the columns J of N. The columns that stay in B can fit
// their own coordinates freely, so only the small system T_OJ x_J = c_O is left. Its LU factors
// cost far less than a Cholesky factor of the whole support.
//
// Let K be the tall one of T_OJ and its transpose. Its LU factors express its lower rows as Y times
// its pivot rows, so W = [-Y I] satisfies W K = 0. Both cases then need W^T (W M W^T)^-1 W:
//
// - On a narrow support, K = T_OJ, and that projection with M = (A_B^T A_B)^-1 gives the residual.
// - On a wide one, K = T_OJ^T, and with M = I + T^T T it gives the solution of minimum norm.
//
// In both cases, M is restricted to the rows of K.
//
// It all runs in double precision, which has digits to spare only if the data is in single.
//
// native/basis.py makes the tableau, an n x n matrix with the columns B first:
//
//   [ (A_B^T A_B)^-1   T         ]
//   [ T^T              I + T^T T ]
//
// It is followed by n more numbers, the position in it of each column of A.
#pragma once

#include "../matrix/system.h"
#include "cholesky.h"
#include "lu.h"

namespace hb {

class BasisFit {
  static constexpr int L = PanelMatrix::L;

 public:
  // `memory` has room for `capacity` doubles.
  BasisFit(Arena& arena, const Call& call, const Team& team, void* memory, Index capacity)
      : call_(call),
        team_(team),
        m_(call.m),
        n_(call.tableaux ? call.n : 0),
        memory_(static_cast<double*>(memory)),
        capacity_(capacity),
        projected_metric_(arena, team, memory, n_),
        dropped_(arena, n_ + 3 * L),
        added_(arena, n_ + 3 * L),
        dense_(arena.take<double>(n_)),
        values_(arena.take<double>(n_ + 2 * L)),
        scratch_(arena.take<double>(n_ + 2 * L)) {}

  // Returns the capacity to provide for supports of up to `max_width` columns. A fit that turns out
  // to need more fails, and is left to the other methods.
  static Index doubles_needed(const Call& call, Index max_width) {
    const bool is_used =
        call.tableaux && std::count(call.uses_tableau, call.uses_tableau + max_width + 1, 1);
    return is_used ? 3 * call.m * call.m / 2 : 0;
  }

  // Sets the values of x. Returns false if the columns are nearly dependent or memory is short.
  bool fit(System<float>& system, Iterate<float>& x) {
    tableau_ = system.A.tableau;
    if (!system.has_coordinates) compute_coordinates(system);
    list_dropped_and_added(x.columns);

    // K is the tableau's block with these rows and columns. Its factors get one extra row.
    const bool is_wide = x.size() > m_;
    const List<int>& rows = is_wide ? added_ : dropped_;
    const List<int>& columns = is_wide ? dropped_ : added_;
    const Index rank = columns.size(), nullity = rows.size() - rank, height = rows.size() + 1;
    const Index metric_doubles =
        SymmetricMatrix<double>::bytes_for(nullity) / Index(sizeof(double));
    const Index panel_doubles =
        2 * PanelMatrix::doubles_for(height, rank) + PanelMatrix::doubles_for(height, nullity);
    if (metric_doubles + panel_doubles > capacity_) return false;
    double* free_memory = memory_ + metric_doubles;
    const PanelMatrix factors(free_memory, height, rank);
    const PanelMatrix Y = factors.from_row(rank);
    // This reorders `dropped_` or `added_`, and the solves below rely on the new order.
    if (!factor_block(factors, rows, columns, is_wide ? system.coordinates : nullptr)) return false;
    if (nullity && !factor_projected_metric(Y, rows, rank, free_memory)) return false;

    std::copy_n(system.coordinates, n_, dense_);
    if (is_wide) {
      solve_wide(Y, rank);
    } else {
      solve_narrow(factors, rank);
    }
    // The basis columns fit what the added ones leave: x_B = dense_B - T x_J.
    subtract_tableau_rows(added_, values_, 0, m_);
    for (Index i = padding_; i < added_.size(); i++) dense_[added_[i]] = values_[i];
    for (Index i = 0; i < x.size(); i++) x.values[i] = float(dense_[position_of(x.columns[i])]);
    return true;
  }

 private:
  int position_of(Index column) const { return int(tableau_[n_ * n_ + column]); }
  double entry(Index i, Index j) const { return tableau_[i * n_ + j]; }

  // Sets `system.coordinates` to c = (A_B^T A_B)^-1 A_B^T y, followed by T^T c.
  void compute_coordinates(System<float>& system) {
    double *y = scratch_, *correlation = values_;
    std::copy_n(system.y, m_, y);
    for (Index j = 0; j < n_; j++) {
      if (position_of(j) < m_) correlation[position_of(j)] = dot(system.A.packed_column(j), y, m_);
    }
    double* c = zeroed(system.coordinates, n_);
    add_rows<double>(c, c, m_, RowSet<double>(tableau_, n_), correlation, m_, 1);
    add_rows<double>(c + m_, c + m_, n_ - m_, RowSet<double>(tableau_ + m_, n_), c, m_, 1);
    system.has_coordinates = true;
  }

  // Both lists start with `padding_` dummy entries, which pad the shorter one to whole panels.
  void list_dropped_and_added(const List<int>& support) {
    double* is_chosen = zeroed(dense_, n_);
    for (int j : support) is_chosen[position_of(j)] = 1;
    const Index added = std::count(is_chosen + m_, is_chosen + n_, 1);
    const Index dropped = m_ - (support.size() - added);
    const Index shorter = std::min(added, dropped);
    padding_ = padded<double>(shorter) - shorter;
    for (List<int>* list : {&dropped_, &added_}) {
      list->resize(padding_);
      std::fill_n(list->begin(), list->capacity(), 0);
    }
    for (int position = 0; position < n_; position++) {
      if (position < m_ && !is_chosen[position]) dropped_.push_back(position);
      if (position >= m_ && is_chosen[position]) added_.push_back(position);
    }
  }

  // Factors K, reorders `rows` to put the pivot rows first, and leaves Y below them. The extra row
  // starts as `target`, and so ends as the combination of pivot rows that gives the target.
  bool factor_block(const PanelMatrix& factors, const List<int>& rows, const List<int>& columns,
                    const double* target) {
    factors.gather(tableau_, n_, rows.begin(), columns.begin(), /*only_lower=*/false);
    const double relative_limit = call_.thresholds.least_double_pivot;
    double* pivot_limits = scratch_;
    for (Index j = 0; j < columns.size(); j++) {
      factors.at(rows.size(), j) = target ? target[columns[j]] : 0;
      pivot_limits[j] = j < padding_ ? 0 : relative_limit * entry(columns[j], columns[j]);
    }
    // The dummy entries get an identity block, so that they do not affect the rest.
    for (Index dummy = 0; dummy < padding_; dummy++) {
      for (Index i = 0; i <= rows.size(); i++) factors.at(i, dummy) = 0;
      for (Index j = 0; j < columns.size(); j++) factors.at(dummy, j) = j == dummy ? 1 : 0;
    }
    if (!factors.factor(rows.begin(), rows.size(), pivot_limits, team_)) return false;
    factors.express_lower_rows();
    return true;
  }

  // Forms and factors W M W^T, where M is the tableau's diagonal block on `rows`, split after the
  // pivot rows. With M_11 = H + H^T for a lower triangular H, and V = M_21 - Y H, it equals
  // M_22 - V Y^T - Y V^T. That takes fewer operations than the plain product.
  bool factor_projected_metric(const PanelMatrix& Y, const List<int>& rows, Index rank,
                               double* memory) {
    const Index nullity = rows.size() - rank, panels = rank / L;
    const PanelMatrix H(memory, rows.size(), rank);
    const PanelMatrix V = H.from_row(rank);  // The same gather fills this with M_21.
    const PanelMatrix Y_transposed(memory, rank, nullity);
    const PanelMatrix minus_VYt(memory, nullity, nullity);
    H.gather(tableau_, n_, rows.begin(), rows.begin(), /*only_lower=*/true);
    for (Index i = 0; i < rank; i++) {
      H.at(i, i) /= 2;
      for (Index j = i + 1; j % L != 0; j++) H.at(i, j) = 0;
      for (Index j = 0; j < padded<double>(nullity); j++) Y_transposed.at(i, j) = Y.at(j, i);
    }
    for (Index J = 0; J < panels; J++) V.subtract_product(J, J + 1, Y, H, J, panels);
    minus_VYt.clear();
    minus_VYt.subtract_product(0, padded<double>(nullity) / L, V, Y_transposed, 0, panels);
    projected_metric_.fill(nullity, [&](Index i, Index j) {
      return entry(rows[rank + i], rows[rank + j]) + minus_VYt.at(i, j) + minus_VYt.at(j, i);
    });
    return projected_metric_.factor() > call_.thresholds.least_double_pivot;
  }

  // Computes values_ += W^T (W M W^T)^-1 W dense_[rows].
  void add_projection(const PanelMatrix& Y, const List<int>& rows, Index rank) {
    const Index nullity = rows.size() - rank;
    double* z = zeroed(scratch_, nullity);
    for (Index i = 0; i < nullity; i++) {
      z[i] = dense_[rows[rank + i]];
      for (Index j = padding_; j < rank; j++) z[i] -= Y.at(i, j) * dense_[rows[j]];
    }
    if (nullity) projected_metric_.solve(z);
    for (Index i = 0; i < nullity; i++) {
      values_[rank + i] += z[i];
      for (Index j = padding_; j < rank; j++) values_[j] -= Y.at(i, j) * z[i];
    }
  }

  // Leaves x_J in `values_`. The residual has the coordinates M W^T (W M W^T)^-1 W c_O. Once they
  // are subtracted from c the system is consistent, and its pivot rows determine x_J.
  void solve_narrow(const PanelMatrix& factors, Index rank) {
    zeroed(values_, dropped_.size());
    add_projection(factors.from_row(rank), dropped_, rank);
    subtract_tableau_rows(dropped_, values_, 0, m_);
    for (Index i = 0; i < rank; i++) values_[i] = i < padding_ ? 0 : dense_[dropped_[i]];
    factors.solve(values_);
  }

  // Leaves x_J in `values_`. The extra row of Y is one solution of T_OJ x_J = c_O, and the rows of
  // W span the null space. One Newton step within that space minimises ||x||^2, whose negative
  // gradient is proportional to T^T c - (I + T^T T) x_J.
  void solve_wide(const PanelMatrix& Y, Index rank) {
    const Index extra_row = added_.size() - rank;
    zeroed(values_, added_.size());
    for (Index j = padding_; j < rank; j++) values_[j] = Y.at(extra_row, j);
    subtract_tableau_rows(added_, values_, m_, n_);
    add_projection(Y, added_, rank);
  }

  // Computes dense_[j] -= sum_i factors[i] * tableau[rows[i]][j], for j in [first, end).
  void subtract_tableau_rows(const List<int>& rows, const double* factors, Index first, Index end) {
    const RowSet<double> tableau_rows(tableau_ + first, n_, rows.begin() + padding_);
    add_rows<double>(dense_ + first, dense_ + first, end - first, tableau_rows, factors + padding_,
                     rows.size() - padding_, -1);
  }

  const Call& call_;
  const Team& team_;
  const Index m_, n_;
  double* const memory_;
  const Index capacity_;
  SymmetricMatrix<double> projected_metric_;  // W M W^T
  List<int> dropped_, added_;                 // O and J, as positions in the tableau
  Index padding_ = 0;
  double* dense_;   // by position in the tableau: it starts as [c, T^T c], and ends as x
  double* values_;  // by entry of `dropped_` or `added_`
  double* scratch_;
  const double* tableau_ = nullptr;
};

}  // namespace hb
