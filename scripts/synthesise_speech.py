"""Make the bundled synthetic speech from its transcripts, with Piper's public-domain voices.

    pip install piper-tts huggingface_hub soundfile soxr
    python scripts/synthesise_speech.py

Piper draws noise of its own, so each run gives slightly different clips. New clips change
results: raise REVISION in asn_sim/version.py with them.
"""

from pathlib import Path

import numpy as np
import soundfile
import soxr
from huggingface_hub import hf_hub_download
from piper import PiperVoice

FOLDER = Path(__file__).resolve().parents[1] / "asn_sim" / "acoustics" / "synthetic_speech"
SAMPLE_RATE = 16000
SHORTEST_SECONDS = 8
PAUSE_SECONDS = 0.15

VOICES = {
    "ljspeech": "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx",
    "john": "en/en_US/john/medium/en_US-john-medium.onnx",
    "cori": "en/en_GB/cori/high/en_GB-cori-high.onnx",
}


def load_voice(model: str) -> PiperVoice:
    paths = [hf_hub_download("rhasspy/piper-voices", name) for name in (model, model + ".json")]
    return PiperVoice.load(*paths)


def speak(voice: PiperVoice, text: str) -> np.ndarray:
    """The text at `SAMPLE_RATE`, with its peak at half of full scale."""
    pause = np.zeros(round(PAUSE_SECONDS * voice.config.sample_rate))
    parts = [part for said in voice.synthesize(text) for part in (said.audio_float_array, pause)]
    audio = soxr.resample(np.concatenate(parts), voice.config.sample_rate, SAMPLE_RATE, "VHQ")
    return 0.5 * audio / np.abs(audio).max()


def main() -> None:
    voices = {name: load_voice(model) for name, model in VOICES.items()}
    for transcript in sorted(FOLDER.glob("*.txt")):  # its name ends with the voice's
        audio = speak(voices[transcript.stem.rpartition("_")[2]], transcript.read_text().strip())
        path = transcript.with_suffix(".flac")
        seconds = len(audio) / SAMPLE_RATE
        if seconds < SHORTEST_SECONDS:
            raise SystemExit(f"{path.name} lasts {seconds:.1f} s; lengthen its text")
        soundfile.write(path, audio, SAMPLE_RATE, "PCM_16", compression_level=1.0)
        print(f"{path.name}: {seconds:.1f} s")


if __name__ == "__main__":
    main()
