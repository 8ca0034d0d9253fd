//! The style sheet and the logo, in the configured colour. Text stays readable whatever that is.

use actix_web::http::header;
use actix_web::{HttpResponse, HttpResponseBuilder};

use crate::http::State;

const STYLE: &str = include_str!("templates/style.css");
const DEFAULT_LOGO: &str = include_str!("templates/logo.svg");
/// WCAG 2.2 criterion 1.4.3, with a margin for rounding.
const LEAST_CONTRAST: f64 = 4.6;
const WHITE: Color = Color([255.0; 3]);
const BLACK: Color = Color([0.0; 3]);
/// `--card` in the style sheet's dark scheme.
const DARK_CARD: Color = Color([27.0, 30.0, 36.0]);

#[derive(Clone, Copy)]
struct Color([f64; 3]);

impl Color {
    fn parse(hex: &str) -> Self {
        let [_, channels @ ..] = u32::from_str_radix(hex.trim_start_matches('#'), 16).unwrap_or(0).to_be_bytes();
        Self(channels.map(f64::from))
    }

    fn hex(self) -> String {
        let [red, green, blue] = self.0.map(|channel| channel.round() as u8);
        format!("#{red:02x}{green:02x}{blue:02x}")
    }

    /// WCAG's relative luminance.
    fn luminance(self) -> f64 {
        let [red, green, blue] = self.0.map(|channel| match channel / 255.0 {
            dark if dark <= 0.04045 => dark / 12.92,
            light => ((light + 0.055) / 1.055).powf(2.4),
        });
        0.2126 * red + 0.7152 * green + 0.0722 * blue
    }

    fn contrast(self, other: Self) -> f64 {
        let (one, other) = (self.luminance() + 0.05, other.luminance() + 0.05);
        one.max(other) / one.min(other)
    }

    /// Black or white, whichever reads better on this colour.
    fn ink(self) -> Self {
        if self.contrast(WHITE) >= self.contrast(BLACK) { WHITE } else { BLACK }
    }

    /// The nearest shade that can be read on `background`.
    fn readable_on(self, background: Self) -> Self {
        let ink = background.ink();
        let shade = |step: u8| Self([0, 1, 2].map(|i| self.0[i] + (ink.0[i] - self.0[i]) * f64::from(step) / 20.0));
        (0..20).map(shade).find(|shade| shade.contrast(background) >= LEAST_CONTRAST).unwrap_or(ink)
    }
}

fn asset(media_type: &str) -> HttpResponseBuilder {
    let mut response = HttpResponse::Ok();
    response
        .content_type(media_type)
        .insert_header((header::CACHE_CONTROL, "public, max-age=300"))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        // An SVG that is opened by itself is a document of our origin.
        .insert_header((header::CONTENT_SECURITY_POLICY, "default-src 'none'; style-src 'unsafe-inline'; sandbox"));
    response
}

pub(super) async fn style(state: State) -> HttpResponse {
    let brand = Color::parse(&state.config.pages.color);
    let [brand, ink, light, dark] =
        [brand, brand.ink(), brand.readable_on(WHITE), brand.readable_on(DARK_CARD)].map(Color::hex);
    let colors = format!("--brand: {brand}; --on-brand: {ink}; --link-light: {light}; --link-dark: {dark};");
    asset("text/css; charset=utf-8").body(format!(":root {{ {colors} }}\n{STYLE}"))
}

pub(super) async fn logo(state: State) -> HttpResponse {
    let brand = Color::parse(&state.config.pages.color);
    match &state.config.pages.logo {
        Some(logo) => asset(logo.media_type).body(logo.bytes.clone()),
        None => {
            asset("image/svg+xml").body(DEFAULT_LOGO.replace("BRAND", &brand.hex()).replace("INK", &brand.ink().hex()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contrast_is_wcags() {
        assert!((WHITE.contrast(BLACK) - 21.0).abs() < 1e-9);
        assert!((Color::parse("#767676").contrast(WHITE) - 4.54).abs() < 0.005);
    }

    #[test]
    fn buttons_and_links_can_be_read_in_any_colour() {
        for rgb in (0..=0xff_ffff).step_by(4099) {
            let brand = Color::parse(&format!("#{rgb:06x}"));
            assert!(brand.ink().contrast(brand) >= 4.5, "{}", brand.hex());
            for card in [WHITE, DARK_CARD] {
                assert!(Color::parse(&brand.readable_on(card).hex()).contrast(card) >= 4.5, "{}", brand.hex());
            }
        }
    }
}
