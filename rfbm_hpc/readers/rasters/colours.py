"""From channels and palettes to one value a pixel."""

import numpy as np

from rfbm_hpc.readers.image import Image, Reading, spatial

INVERTING = (
    "has an inverting look-up table, so what a viewer shows dark counts as bright: "
    "`inside` goes by the stored values"
)


def from_channels(pixels: np.ndarray, reading: Reading) -> Image:
    """Pixels × channels: grey or RGB, then perhaps opacity."""
    count = pixels.shape[-1]
    if reading.channel is not None or count > 4:
        return Image(spatial(reading.chosen(pixels, -1, "channels")), channels=count)
    values, colour = _brightness(pixels[..., : 3 if count > 2 else 1])
    opacity = _if_varying(pixels[..., -1]) if count in (2, 4) else None
    return Image(spatial(values), opacity, colour=colour)


def from_palette(indices: np.ndarray, palette: np.ndarray, reading: Reading) -> Image:
    """The palette has a row of RGB or RGBA, from 0 to 255, for each index."""
    indices = spatial(indices)
    if np.array_equal(palette[:, :3].T, [np.arange(256)[::-1]] * 3):  # as ImageJ writes it
        return Image(indices, notes=[INVERTING])
    brightness, _ = _brightness(palette[:, :3])
    _, colour = _brightness(palette[np.unique(indices), :3])
    opacity = _if_varying(palette[indices, 3]) if palette.shape[1] == 4 else None
    image = Image(brightness[indices], opacity, indices if colour else None, colour=colour)
    if reading.corrects and opacity is None and _first_is_the_page(indices, palette, colour):
        image.page_is_zero = image.revised = True
        image.ids = indices
    return image


def _first_is_the_page(indices: np.ndarray, palette: np.ndarray, colour: bool) -> bool:
    """QuPath gives the background index 0 and any colour, mostly white. But programs that shrink
    a picture order its palette as they like, so the border has a say.
    """
    faces = [indices.take(end, axis).ravel() for axis in (0, 1) for end in (0, -1)]
    shares = np.bincount(np.concatenate(faces), minlength=2) / sum(map(len, faces))
    first, other, white = shares[0], shares[1:].max(), palette[0, :3].min() == 255
    if not (indices.any() and palette[0, :3].any()):
        return False
    if not colour:
        return bool(white and first > 0.9)
    return bool(first >= other or (white and other <= 0.9))


def _brightness(channels: np.ndarray) -> tuple[np.ndarray, bool]:
    if (channels == channels[..., :1]).all():
        return channels[..., 0].copy(), False
    luma = sum(np.float32(weight) * channels[..., n] for n, weight in enumerate((299, 587, 114)))
    # Rounded up, so that no colour but black is zero.
    whole = channels.dtype.kind != "f"
    return np.asarray(np.ceil(luma / 1000) if whole else luma / 1000).astype(channels.dtype), True


def _if_varying(opacity: np.ndarray) -> np.ndarray | None:
    return spatial(opacity.copy()) if opacity.min() < opacity.max() else None
