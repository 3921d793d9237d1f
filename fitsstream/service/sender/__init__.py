"""The sender: files and streams, by tus or on a bare socket."""

from fitsstream.service.sender.sending import send as send
