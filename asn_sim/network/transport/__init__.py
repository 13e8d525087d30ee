"""How bytes get from one device to another: messages, codecs, packets and loss."""
