from dataclasses import replace

from hypothesis import strategies as st

from repeater_gym import Chain, SecretKey

probability = st.sampled_from([0.2, 0.5, 0.75, 0.9, 1.0])


def _one_or_each(count):
    return probability | st.lists(probability, min_size=count, max_size=count)


@st.composite
def chains(
    draw, n=range(2, 6), cutoff=(0, 1, 2, None), discard=(False, True), swap_age=("max", "sum")
):
    nodes = draw(st.sampled_from(n[::-1]))
    return Chain(
        nodes,
        draw(_one_or_each(nodes - 1)),
        draw(_one_or_each(nodes - 2)),
        draw(st.sampled_from(cutoff[::-1])),
        draw(st.sampled_from(discard)),
        draw(st.sampled_from(swap_age)),
    )


@st.composite
def ageing_chains(draw, n=range(2, 6), cutoff=(0, 1, 2, 3, 4, None), discard=(False, True)):
    chain = draw(chains(n, cutoff, discard, swap_age=("sum",)))
    numbers = st.lists(st.sampled_from([1, 0, 2, 3]), min_size=chain.n, max_size=chain.n)
    ageing = draw(numbers)
    if draw(st.booleans()):  # its own mirror image
        ageing = [ageing[min(k, chain.n - 1 - k)] for k in range(chain.n)]
        chain = replace(chain, p=draw(probability), p_s=draw(probability))
    return replace(chain, ageing=ageing)


@st.composite
def key_chains(draw, n=range(2, 5), cutoff=(0, 1, 2, 3)):
    key = SecretKey(draw(st.sampled_from([0.97, 1.0])), draw(st.sampled_from([3, 10, 40])))
    return replace(draw(chains(n, cutoff, swap_age=("sum",))), objective=key)
