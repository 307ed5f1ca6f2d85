//! Config that a program lays over the owner's. A daemon's successor finds it in the run folder.

use std::path::PathBuf;

use weft_config::{Document, Problems, Source, write_file};

#[derive(Clone)]
pub(crate) struct Layer {
    pub(crate) text: String,
    document: Document,
    file: PathBuf,
}

impl Layer {
    /// The one that an earlier process had, if it still fits the owner's config.
    pub(crate) fn recover<C: weft_config::Configuration>(file: PathBuf, owners: &Document) -> Self {
        let text = std::fs::read_to_string(&file).unwrap_or_default();
        let none =
            Self { text: String::new(), document: Document::new(owners.grammar().clone()), file };
        if text.is_empty() {
            return none;
        }
        let found =
            none.replaced(text).and_then(|layer| layer.over(owners)?.build::<C>().map(|_| layer));
        found
            .inspect_err(|problems| tracing::warn!("the layer is dropped: {problems}"))
            .unwrap_or(none)
    }

    pub(crate) fn replaced(&self, text: String) -> Result<Self, Problems> {
        let mut document = Document::new(self.document.grammar().clone());
        document.load(Source::new("layer", &text))?;
        Ok(Self { text, document, file: self.file.clone() })
    }

    pub(crate) fn over(&self, owners: &Document) -> Result<Document, Problems> {
        owners.merged(&self.document)
    }

    pub(crate) fn save(&self) {
        let saved = match self.text.is_empty() {
            true => std::fs::remove_file(&self.file),
            false => write_file(&self.file, &self.text),
        };
        if let Err(error) = saved {
            tracing::warn!("cannot keep the layer in {}: {error}", self.file.display());
        }
    }
}
