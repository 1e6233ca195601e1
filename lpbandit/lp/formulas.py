"""The algebra of each built-in program, by the name of its model."""

from __future__ import annotations

from dataclasses import replace

from lpbandit.workbench.algebra import Algebra

_STATION_VARIABLES = {"occupation": "x(m,n,a)", "overflow": "z(m)"}
_STATION_ROWS = {
    "balance": (
        "λ x(m,n,admit) + d_m(n) p_m(n) = λ x(m,n−1,admit) + d_m(n+1) p_m(n+1)\n"
        "λ Σ_{n≥K} x(m,n,admit) = d_m(K+1) p_m(K+1) + θ_m z(m)"
    ),
    "total": "Σ_n p_m(n) = 1",
}
_STATION_LEGEND = (
    "x is the time that station m holds n customers and would take action a; p sums it over a.",
    "d is the departure rate. Past the cap K, n = K+1 stands for all larger ones, and z is the",
    "mean excess there, of which each customer abandons at rate θ.",
)
_ADMISSIONS = "λ Σ_{m,n} x(m,n,admit) ≤ λ"
_STATION_DUAL = "g_m + d_m(n) (h_m(n) − h_m(n−1)) − λ [admit] (h_m(n+1) − h_m(n){price})"
_STATION_PRICES = (
    "g is total and λh is balance. The rows at the last head count also price the tail."
)

ALGEBRAS = {
    "full linear program": Algebra(
        {"occupation": "x(n,a)"},
        {
            "balance": "Σ_m (λ x(n,m) + d_m(n) p(n)) = Σ_m (λ x(n−e_m,m) + d_m(n+e_m) p(n+e_m))",
            "total": "Σ_n p(n) = 1",
        },
        (
            "x is the time at head counts n while an arrival would get action a; p sums it over a.",
            "d is a station's departure rate, and e one more customer there.",
            "reward_rate is the mean of what the stations earn, less the discard penalties.",
        ),
        {
            "occupation": (
                "g + Σ_m d_m(n) (h(n) − h(n−e_m)) − λ (h(n+e_a) − h(n))",
                ("balance", "total"),
            )
        },
        ("g is total, the gain, and λh is balance; h is 0 in the one state that has no variable.",),
    ),
    "station": Algebra(
        _STATION_VARIABLES,
        _STATION_ROWS,
        (*_STATION_LEGEND, "station_gain counts D for each admission. The constant is λ(C − D)."),
        {"occupation": (_STATION_DUAL.format(price=""), ("balance", "total"))},
        (_STATION_PRICES,),
    ),
    "relaxation": Algebra(
        _STATION_VARIABLES,
        _STATION_ROWS | {"admissions": _ADMISSIONS},
        _STATION_LEGEND,
        {"occupation": (_STATION_DUAL.format(price=" − W"), ("balance", "total", "admissions"))},
        (_STATION_PRICES, "W is admissions, the price of one."),
    ),
    "pairwise": Algebra(
        _STATION_VARIABLES
        | {
            "marginal": "u(k,n,a)",
            "joint": "y(k,l,n,j,to)",
            "total_time": "q(t)",
            "with_total": "w(k,n,a,t)",
            "beyond": "b(k,t)",
            "unseen": "v(k,n,a)",
        },
        _STATION_ROWS
        | {
            "admissions": _ADMISSIONS,
            "average": "M(k) u(k,n,a) = Σ_{m∈k} x(m,n,a)",
            "pair_balance": (
                "λ (y(n,j,first) + y(n,j,second)) + (d_k(n) + d_l(j)) y(n,j) =\n"
                "λ (y(n−1,j,first) + y(n,j−1,second)) + d_k(n+1) y(n+1,j) + d_l(j+1) y(n,j+1)"
            ),
            "agreement": (
                "Σ_j y(k,l,n,j,first) = u(k,n,admit)\n"
                "Σ_j (y(k,l,n,j,second) + y(k,l,n,j,neither)) = u(k,n,discard)"
            ),
            "one_place": "Σ_{l,j} M(k,l) y(k,l,n,j,second) ≤ u(k,n,discard)",
            "total_agreement": (
                "M(k) Σ_t w(k,n,a,t) = Σ_{m∈k} x(m,n,a)\nM(k) Σ_t b(k,t) = Σ_{m∈k} e(m)"
            ),
            "total_mass": "Σ_{n,a} w(k,n,a,t) = q(t)",
            "total_count": "Σ_k M(k) (Σ_{n,a} n w(k,n,a,t) + b(k,t)) = t q(t)",
            "total_admissions": "Σ_{k,n} M(k) w(k,n,admit,t) ≤ q(t)",
            "total_balance": (
                "λ Σ_{k,n} M(k) w(k,n,admit,t) = "
                "Σ_k M(k) (Σ_{n,a} d_k(n) w(k,n,a,t+1) + θ_k b(k,t+1))"
            ),
            "same_total": "0 ≤ Σ_t (t − n) w(k,n,a,t) − Σ_{l,j} M(k,l) j y(k,l,n,j,a) ≤ v(k,n,a)",
            "all_unseen": "Σ_{n,a} v(k,n,a) = Σ_{l,t} M(l) b(l,t)",
        },
        (
            *_STATION_LEGEND,
            "A group k has M(k) identical stations, and each of them has M(k,l) others in group l.",
            "y is the time of two stations at n and j, while an arrival would join the first, the",
            "second or neither. Its rows hold with either station first. pair_balance leaves k",
            "and l unwritten, and y(n,j) sums over where the arrival goes. The first and last",
            "n and j stand for all beyond them.",
        ),
    ),
    "pooled": Algebra(
        {"occupation": "x(N,a)", "held": "y(k,N)", "filled": "f(m,k)"},
        {
            "balance": "λ x(N,admit) + Σ_k d_k y(k,N) = λ x(N−1,admit) + Σ_k d_k y(k,N+1)",
            "total": "Σ_N p(N) = 1",
            "count": "Σ_k y(k,N) = N p(N)",
            "within": "y(k,N) ≤ s_k p(N)",
            "sharing": "Σ_m f(m,k) = Σ_N y(k,N)",
        },
        (
            "x is the time with N customers in all while an arrival would get action a; p sums it.",
            "A run k has s like places, each emptied at rate d. y is that time by the filled ones,",
            "and f their mean number at station m. The last N stands for all larger ones.",
        ),
    ),
}
# For a pairwise program that follows the total head count too.
TOTAL_LEGEND = (
    "q is the time at the total t, and w that with one station's n and a. With a, y is the time in",
    "which the first station takes a. e is a station's mean number past its last n; b is that",
    "times the time at t, and v that of all stations times the time at one's n and a. The first",
    "and last t stand for all beyond them, so their rows sum over those or become inequalities.",
)

_CLASS_STATION = Algebra(
    {"occupation": "x(m,n,k,a)", "overflow": "z(m,k)"},
    {
        "balance": (
            "A_m(n) + d_m(n) p_m(n) = A_m(n−1) + d_m(n+1) p_m(n+1)\n"
            "Σ_{n≥K} A_m(n) = d_m(K+1) p_m(K+1) + θ_m Σ_k z(m,k)"
        ),
        "same_time": "Σ_a x(m,n,k,a) = p_m(n)",
        "total": _STATION_ROWS["total"],
        "class_tail": "θ_m z(m,k) ≤ λ_k Σ_{n≥K} x(m,n,k,admit)",
    },
    (
        "x is the time that station m holds n customers and would take action a for class k.",
        "p sums it over a for the first class, and A over k the rates λ_k x of admitting.",
        "d is the departure rate. The n past the cap K stands for all larger ones, and z is the",
        "mean excess there, of which each customer abandons at rate θ.",
    ),
)
CLASS_ALGEBRAS = {
    "full linear program": Algebra(
        {"occupation": "x(n,k,a)"},
        {
            "balance": "Σ_m (A_m(n) + d_m(n) p(n)) = Σ_m (A_m(n−e_m) + d_m(n+e_m) p(n+e_m))",
            "same_time": "Σ_a x(n,k,a) = p(n)",
            "total": "Σ_n p(n) = 1",
        },
        (
            "x is the time at head counts n while an arrival of class k would get action a.",
            "p sums it over a for the first class, and A over k the rates λ_k x of joining m.",
            *ALGEBRAS["full linear program"].legend[1:],
        ),
    ),
    "station": _CLASS_STATION,
    "relaxation": replace(
        _CLASS_STATION,
        rows={**_CLASS_STATION.rows, "admissions": "λ_k Σ_{m,n} x(m,n,k,admit) ≤ λ_k"},
    ),
}


def algebra_of(name: str, *, by_class: bool, has_equal_admissions: bool) -> Algebra:
    algebra = (CLASS_ALGEBRAS if by_class else ALGEBRAS)[name]
    if not has_equal_admissions:
        return algebra
    note = "The row admissions is an equality for customers who may not be turned away."
    return replace(algebra, legend=(*algebra.legend, note))
