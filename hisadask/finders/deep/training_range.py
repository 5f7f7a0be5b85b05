"""What the network was trained on, and how a cube differs from that."""

from hisadask.finders.deep.binning import Binning

BEAM_ARCMIN, BEAM_PIXELS, CHANNEL_KMS, NOISE_K = (0.6, 4.5), (1.2, 2.6), (0.52, 1.6), (0.03, 9.0)
"""The ranges that the training skies are drawn from. Pixels and channels are those of the network's grid."""
ROUGHNESS_K, BRIGHTEST_K, LEAST_BEAMS, LEAST_BAND_KMS = 9.0, 160.0, 15.0, 15.0
"""Under 5% of the training skies are rougher, or have a brighter channel; no training crop is smaller."""
SLACK = 1.08


def beyond_training(
    binning: Binning, noise_k: float | None, brightest_k: float | None, roughness_k: float | None
) -> list[str]:
    """A phrase for each statistic of a cube that lies outside the range. One that is None was not measured."""
    sampling, (nv, ny, nx) = binning.sampling, binning.cube_shape
    beam_y, beam_x = sampling.pixels(sampling.beam_arcmin)
    statistics = (
        ("a beam of {}'", sampling.beam_arcmin, BEAM_ARCMIN),
        ("{} pixels to a beam", min(beam_y / binning.factors[1], beam_x / binning.factors[2]), (BEAM_PIXELS[0], None)),
        ("channels of {} km/s", sampling.channel_kms, (None, CHANNEL_KMS[1])),
        ("noise of {} K", noise_k, (NOISE_K[0], 1.5 * NOISE_K[1])),  # training noise grows with brightness
        ("a median of {} K in its brightest channel", brightest_k, (None, BRIGHTEST_K)),
        ("a roughness of {} K", roughness_k, (None, ROUGHNESS_K)),
        ("a map {} beams across", min(ny / beam_y, nx / beam_x), (LEAST_BEAMS, None)),
        ("a band of {} km/s", nv * sampling.channel_kms, (LEAST_BAND_KMS, None)),
    )
    phrases = []
    for phrase, value, (low, high) in statistics:
        if value is not None and low is not None and value < low / SLACK:
            phrases.append(f"{phrase.format(f'{value:.3g}')} (trained from {low:g})")
        if value is not None and high is not None and value > high * SLACK:
            phrases.append(f"{phrase.format(f'{value:.3g}')} (trained up to {high:g})")
    return phrases
