"""The engines that several rates models share."""
