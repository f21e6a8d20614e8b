"""What each of JAX's operations means for jumps. One that is not listed here earns a warning."""

from stochad_jax._expectation.program.graph import jaxprs
from stochad_jax._expectation.program.graph.nodes import Node
from stochad_jax._expectation.program.graph.sites import COMPARISONS
from stochad_jax._expectation.program.reading.rewrites import REWRITES


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Continuous, and each entry of the result comes from the same entry of the inputs.
ELEMENTWISE = _names("""
    abs acos acosh acospi add add_any asin asinh asinpi atan atanh atanpi bessel_i0e bessel_i1e cbrt
    clamp complex conj copy cos cosh cospi digamma div erf erf_inv erfc exp exp2 exp2m1 expm1 fma
    fmuladd igamma igamma_grad_a igammac imag integer_pow lgamma log log1p log2 log2p1 logistic max
    min mul neg nextafter one_minus_square polygamma polynomial pow real regularized_incomplete_beta
    rsqrt select_n sin sinh sinpi sqrt square sub tan tanh tanpi zeta Ldexp
""")
# Each entry of the result is a copy of some entry of the first input.
REARRANGEMENTS = _names("""
    broadcast_in_dim convert_element_type copy dynamic_slice gather reshape rev slice split squeeze
    transpose unstack
""")
# These only move, choose and add entries, so their derivatives are finite whatever the inputs are.
LINEAR = REARRANGEMENTS | _names("""
    add add_any concatenate cumsum dynamic_update_slice neg pad reduce_sum scatter scatter-add
    select_n sort stack stop_gradient sub tile top_k
""")
# These can hold many paths at one value.
STICKING = _names("max min clamp reduce_max reduce_min cummax cummin select_n sort")

# These are continuous, but their slope jumps. So does that of the library functions named next.
KINKED = STICKING - {"select_n"} | _names("abs top_k reduce_window_max reduce_window_min")
KINKED_FUNCTIONS = _names("interp relu relu6 leaky_relu selu hard_tanh hard_sigmoid hard_silu")
# These library functions are smooth, though they are written with such operations.
SMOOTH_FUNCTIONS = _names("hypot corrcoef sinc")
WITHOUT_JUMPS = SMOOTH_FUNCTIONS | KINKED_FUNCTIONS

# Continuous in their float inputs. The comparisons in any jaxpr that they hold are still found.
# A gamma variate is continuous in law, which is what its derivative describes.
CONTINUOUS = ELEMENTWISE | _names("""
    broadcast_in_dim broadcast_to concatenate dynamic_slice dynamic_update_slice gather pad reshape
    rev slice split squeeze stack tile transpose unstack zeros_like scatter scatter-add scatter-max
    scatter-min scatter-mul scatter-sub reduce reduce_max reduce_min reduce_prod reduce_sum
    reduce_window reduce_window_max reduce_window_min reduce_window_sum cumlogsumexp cummax cummin
    cumprod cumsum conv_general_dilated dot_general ragged_dot_general fft Einsum cholesky
    cholesky_update custom_linear_solve householder_product ormqr symmetric_product triangular_solve
    tridiagonal_solve _RootLinearMap random_gamma random_gamma_grad reduce_precision is_finite
    dot_product_attention_fwd dot_product_attention_fwd_wrapper dot_product_attention_bwd
    dot_product_attention_bwd_wrapper stop_gradient name CheckpointName CheckpointNameFwd stage tie
    optimization_barrier device_put reshard relayout sharding_constraint layout_constraint pin unpin
    with_memory_space_constraint dimension_size create_linear retype stored xla_metadata_value
    all_gather all_gather_done all_gather_invariant all_gather_reduced all_gather_reduced_start
    all_gather_start all_to_all all_to_all_done all_to_all_start ragged_all_to_all pbroadcast
    pbroadcast_done pbroadcast_dynamic pbroadcast_start pmax pmax_scatter pmin pmin_scatter ppermute
    ppermute_done ppermute_start precv preduced psend psum psum_done psum_invariant psum_start
    psum_invariant_start pvary reduce_scatter reduce_scatter_done reduce_scatter_start
    reduced_vary_cast reduced_vary_cast_p vary_unreduced_cast vary_unreduced_cast_p unreduced_pmax
    unreduced_pmin unreduced_psum unreduced_psum_start unreduced_reduce_scatter
    unreduced_reduce_scatter_start dot_general_ext dynamic_update_slice_async_done
    dynamic_update_slice_async_start
""")

# These take no floats, so they cannot start a jump.
LOGIC = _names("and not or xor")
WITHOUT_FLOATS = LOGIC | _names("""
    clz mulhi population_count pxor reduce_and reduce_or reduce_xor shift_left shift_right_logical
    shift_right_arithmetic iota iota_2x32_shape empty empty2 axis_index platform_index dim_as_value
    after_all create_token lu_pivots_to_permutation from_edtype to_edtype unreachable random_bits
    random_clone random_fold_in random_seed random_split random_unwrap random_wrap raw_bits
    philox2x32 philox4x32 threefry2x32 threefry4x32 rng_bit_generator
""")

# These return nothing. Only the price itself runs them, so a flip cannot fire them.
SIDE_EFFECTS = _names("check dce_sink debug_callback debug_print inspect_sharding shape_assertion")

# These are seen through: calls, calls with a derivative rule of their own, branches and loops.
CHECKPOINTS = _names("remat2 checkpoint")
CALLS = CHECKPOINTS | _names("""
    call closed_call composite custom_vmap_call eval_jaxpr jit program_order
""")
CUSTOM_CALLS = _names("""
    custom_jvp_call custom_jvp_call_jaxpr custom_vjp_call call_hi_primitive CustomJVPTraced
    CustomVJPTraced CustomRoot CustomRemat OptRemat RematTraced PrimalLeftTangentRight Scan3 VmapOf
""")
CONTROL_FLOW = _names("cond scan while")

# These read or write a mutable reference.
STATEFUL = _names("""
    accum_grad_in_ref addupdate box_get box_set empty_ref free_ref freeze get log_extend log_read
    new_box new_log new_ref run_state swap
""")

# These run code that cannot be read, or cannot be replayed.
CALLBACKS = _names("io_callback pure_callback")
OPAQUE = CALLBACKS | _names("""
    call_exported call_hi_primitive_linearized core_map cudnn_fusion custom_lin custom_partitioning
    ffi_call linear_call linear_map remat_opt shard_map rng_uniform scaled_dot scaled_matmul
    scaled_matmul_wrapper dot_product_attention_fp8_fwd dot_product_attention_fp8_fwd_wrapper
    dot_product_attention_fp8_bwd dot_product_attention_fp8_bwd_wrapper xla_metadata_call
""")

_ALL, _BUT_FIRST = slice(None), slice(1, None)
# These jump in some of their outputs. That cannot be measured, unless they only rank one array.
JUMPING = {
    **dict.fromkeys(_names("argmax argmin atan2 atan2pi bitcast_convert_type Frexp Nonzero"), _ALL),
    **dict.fromkeys(
        _names("select_and_gather_add select_and_scatter select_and_scatter_add"), _ALL
    ),
    **dict.fromkeys(_names("sort top_k approx_top_k"), _BUT_FIRST),
    "random_poisson": _ALL,
}
# These may swap or change the sign of their vectors. What is made of them is often continuous.
FACTORING = {
    **dict.fromkeys(_names("eig geqp3 geqrf hessenberg lu qr schur tridiagonal"), _ALL),
    "eigh": slice(0, 1),
    "svd": _BUT_FIRST,
}


def is_listed(name: str) -> bool:
    """Whether this module, or the rewrites, say what an operation means."""
    tables = (
        *(CONTINUOUS, WITHOUT_FLOATS, SIDE_EFFECTS, CALLS, CUSTOM_CALLS, CONTROL_FLOW, STATEFUL),
        *(OPAQUE, JUMPING, FACTORING, COMPARISONS, REWRITES),
    )
    return any(name in table for table in tables)


def has_own_rule(equation: jaxprs.Equation) -> bool:
    """Whether an equation is a call of some code that comes with a derivative rule of its own."""
    name = jaxprs.operation(equation)[0]
    return name in CUSTOM_CALLS or (name != equation.primitive.name and not is_listed(name))


def is_reverse_only(node: Node) -> bool:
    """Whether a node has a rule of its own that may have no forward mode."""
    has_forward_rule = node.name.startswith(("custom_jvp", "CustomJVP"))
    return (has_own_rule(node.equation) and not has_forward_rule) or node.name in OPAQUE
