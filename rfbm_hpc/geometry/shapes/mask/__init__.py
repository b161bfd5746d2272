"""The mask: tissue that is drawn in an image or a volume.

`keys` holds its deck table. `reading` turns those keys and the decoded files into
`Pixels`, from which the compiled `MaskShape` is made. `barriers` adds walls between its
structures. `domain.Mask` joins them all.
"""
