"""The figures of results.

`gallery` is the entry point. It sorts measurements into the `groups` that share a figure, and hands
each group to `curves`, `profiles`, `spatial` or `bars`. Those draw with `style`, `text`, `fitted` and
`planes`. `comparison` draws the one figure that is not of results alone.
"""
