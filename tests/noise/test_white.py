import noise_twin
import numpy as np
import pytest

from rfbm_hpc.noise.philox import START, fill_uniform
from rfbm_hpc.noise.white import fill_normal, new_scratch


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [  # from the known answers of Random123
        ((0, 0, 0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((-1, 2**32 - 1, 2**32 - 1, 2**64 - 1), (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    ],
)
def test_the_twin_is_philox(arguments, expected):
    index, *rest = arguments
    assert tuple(int(word[0]) for word in noise_twin.philox([index], *rest)) == expected


@pytest.mark.parametrize("first", [0, -1000, 2**32 - 77])
@pytest.mark.parametrize("size", [4, 40, 2056, 400_000])
def test_normals_are_box_muller_of_philox(first, size):
    buffer, seed, particle = np.zeros(size + 128, np.float32), 2**62 + 5, 2**32 - 2
    fill_normal(out := buffer[:size], first, seed, particle, 0x20301, new_scratch())
    assert not buffer[size:].any()
    expected = noise_twin.complex_normals(2 * first + np.arange(size // 2), particle, 0x20301, seed)
    assert (np.abs(out.view(np.complex64) - expected) <= 6e-7 * np.abs(expected)).all()


def test_uniforms_are_the_first_53_bits():
    out = np.empty((1, 2))
    fill_uniform(out, 7, np.array([9]), 3)
    a, b, _, _ = (int(word[0]) for word in noise_twin.philox([3], 9, START << 16 | 1 << 8, 7))
    assert out[0, 1] == ((a << 32 | b) >> 11) / 2**53
