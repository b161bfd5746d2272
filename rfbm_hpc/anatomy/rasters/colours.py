"""From channels and palettes to one value a pixel."""

import numpy as np

from rfbm_hpc.anatomy.image import Image, spatial

INVERTING = (
    "has an inverting look-up table, so what a viewer shows dark counts as bright: "
    "`inside` goes by the stored values"
)


def from_channels(pixels: np.ndarray) -> Image:
    """Pixels × channels: grey or RGB, then perhaps opacity."""
    count = pixels.shape[-1]
    values, colour = _brightness(pixels[..., : 3 if count > 2 else 1])
    opacity = _if_varying(pixels[..., -1]) if count in (2, 4) else None
    return Image(spatial(values), opacity, colour=colour)


def from_palette(indices: np.ndarray, palette: np.ndarray) -> Image:
    """The palette has a row of RGB or RGBA, from 0 to 255, for each index."""
    indices = spatial(indices)
    if np.array_equal(palette[:, :3].T, [np.arange(256)[::-1]] * 3):  # as ImageJ writes it
        return Image(indices, notes=[INVERTING])
    brightness, _ = _brightness(palette[:, :3])
    _, colour = _brightness(palette[np.unique(indices), :3])
    opacity = _if_varying(palette[indices, 3]) if palette.shape[1] == 4 else None
    return Image(brightness[indices], opacity, indices if colour else None, colour)


def _brightness(channels: np.ndarray) -> tuple[np.ndarray, bool]:
    if (channels == channels[..., :1]).all():
        return channels[..., 0].copy(), False
    luma = sum(np.float32(weight) * channels[..., n] for n, weight in enumerate((299, 587, 114)))
    # Rounded up, so that no colour but black is zero.
    whole = channels.dtype.kind != "f"
    return np.asarray(np.ceil(luma / 1000) if whole else luma / 1000).astype(channels.dtype), True


def _if_varying(opacity: np.ndarray) -> np.ndarray | None:
    return spatial(opacity.copy()) if opacity.min() < opacity.max() else None
