"""Label a folder of images by a folder of examples and DINOv2's embeddings. It needs torch, transformers and pillow.

The examples lie in one subfolder for each class. With no arguments, it first writes both folders here, from the
handwritten digits that come with scikit-learn (Alpaydin and Kaynak, UCI Machine Learning Repository).
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from sklearn.datasets import load_digits
from transformers import AutoImageProcessor, AutoModel

MODEL, BATCH = "facebook/dinov2-small", 16
SUFFIXES = {".bmp", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp"}


def write_digits() -> tuple[Path, Path]:
    digits, labelled, unlabelled = load_digits(), Path("labelled"), Path("unlabelled")
    for number, (pixels, digit) in enumerate(zip(digits.images[:300], digits.target[:300], strict=True)):
        folder = labelled / str(digit) if number < 250 else unlabelled
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray((255 - 15 * pixels).astype(np.uint8)).save(folder / f"{number}-is-{digit}.png")
    return labelled, unlabelled


def images_in(folder: Path, pattern: str) -> list[Path]:
    """Relative to the folder. Hidden files, such as the ._ twins that macOS leaves, are no images."""
    found = (path.relative_to(folder) for path in folder.glob(pattern) if path.suffix.lower() in SUFFIXES)
    if not (images := sorted(path for path in found if not any(part.startswith(".") for part in path.parts))):
        sys.exit(f"There are no images at {folder / pattern}.")
    return images


def read_image(path: Path) -> Image.Image:
    try:
        with Image.open(path) as image:
            return ImageOps.exif_transpose(image).convert("RGB")
    except OSError as error:
        sys.exit(f"{path} cannot be read ({error}). Mend it or move it away.")


@torch.inference_mode()
def embed(paths: list[Path]) -> np.ndarray:
    """The class token of each image, as in DINO's own k-NN evaluation."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    processor, network = AutoImageProcessor.from_pretrained(MODEL), AutoModel.from_pretrained(MODEL).to(device)
    batches = []
    for start in range(0, len(paths), BATCH):
        inputs = processor([read_image(path) for path in paths[start : start + BATCH]], return_tensors="pt")
        batches.append(network(**inputs.to(device)).pooler_output.cpu())
        print(f"\rEmbedded {min(start + BATCH, len(paths)):,} of {len(paths):,} images", end="", file=sys.stderr)
    print(file=sys.stderr)
    return torch.cat(batches).numpy()


def prosknn(*arguments: object) -> None:
    if status := subprocess.run([sys.executable, "-m", "prosknn", *map(str, arguments)]).returncode:
        sys.exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labelled", type=Path, nargs="?", help="a folder with a subfolder of images for each class")
    parser.add_argument("unlabelled", type=Path, nargs="?", help="a folder of images to label")
    options = parser.parse_args()
    if options.labelled and not options.unlabelled:
        parser.error("name both folders")
    labelled, unlabelled = (options.labelled, options.unlabelled) if options.labelled else write_digits()
    examples, queries = images_in(labelled, "*/**/*"), images_in(unlabelled, "**/*")
    X = embed([labelled / path for path in examples] + [unlabelled / path for path in queries])
    np.savez("labelled.npz", X=X[: len(examples)], y=[path.parts[0] for path in examples], ids=list(map(str, examples)))
    np.savez("unlabelled.npz", X=X[len(examples) :], ids=list(map(str, queries)))
    protocol = "-k", min(20, len(examples)), "--metric", "cosine", "--weights", "softmax"
    prosknn("fit", "labelled.npz", *protocol, "--out", "images.model")
    prosknn("classify", "images.model", "unlabelled.npz", "--neighbours", "--out", "labels.csv")


if __name__ == "__main__":
    main()
