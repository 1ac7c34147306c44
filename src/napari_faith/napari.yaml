name: napari-faith
display_name: FAITH
