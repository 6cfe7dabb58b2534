"""Minimum Wasserstein estimates, by Newton's method on the dual.

The model is in doc/wasserstein.rst. With C the distance over ``spread``,

    OT(a, b) = min_P <P, C> + tau sum P (log P - 1) + g KL(P 1 | a) + g KL(P' 1 | b)

Tying tau and g to the penalty rules out the flood over the whole cortex that comes when
tau nears it. To keep the dual of an unsigned estimate smooth, the primal has the term
-delta sqrt(a^2 - |X_i|^2), and w becomes sqrt(w^2 + delta^2).

Theta_s has the shape of Y_s. Let c be +-(L_s' Theta_s) if signed, and otherwise
sqrt(|L_si' Theta_s|^2 + delta^2). For S subjects, the dual f is

    u_si = -g log(1 - (c_si - w_si) / g)
    h_sj = tau log sum_i exp((u_si - C_ij) / tau)
    H_j = (g + tau) log mean_s exp(h_sj / (g + tau)),   b_j = exp(H_j / tau)
    f = sum_s (v_s |Theta_s|^2 / 2 - <Theta_s, Y_s>) + tau S sum_j b_j

It is smooth and convex, and the masses are the derivative of its last term in c. Its
gradient is G_s = v_s Theta_s - Y_s + L_s X_s, and the duality gap is exactly
sum_s |G_s|^2 / (2 v_s). The silencing penalty is the one at which H peaks at zero.
"""
