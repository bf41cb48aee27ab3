"""Files of images: NIfTI and DICOM."""
